"""The paper's distributed estimator: its equations, gains and stability, simulations of it, and its traffic."""
