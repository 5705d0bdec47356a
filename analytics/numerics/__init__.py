"""Linear systems theory on matrices: sampling, Lyapunov and Riccati equations, and detectability.

Nothing here knows of plans, sensor networks or records.
"""
