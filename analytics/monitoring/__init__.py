"""Recorded readings against a model: estimates of the state, and findings on faulty sensors."""
