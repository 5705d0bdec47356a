"""What the weights decide: detectability, the Kalman filter and the distributed estimator."""
