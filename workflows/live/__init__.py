"""The estimator as running nodes: its design, a node, the broker, the supervisor and a simulated plant."""
