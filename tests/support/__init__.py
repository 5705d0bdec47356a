"""Oracles, generators and fixtures that several test folders share."""
