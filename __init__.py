"""What a sensor failure loses, why, and where a new sensor restores it."""
