"""Starting the dashboard, a worker and a sync together, and the demo that they show."""
