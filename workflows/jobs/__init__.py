"""Long computations: the queue, the worker and its child process, and Dask."""
