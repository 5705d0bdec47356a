"""How well a centralised Kalman filter knows the state, and what one sensor more or less changes."""
