"""What is drawn: the map of a whole system, the detailed drawing of a few states, and charts."""
