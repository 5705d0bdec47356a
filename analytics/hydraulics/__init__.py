"""A water network's gauges and meters: the smallest leak that shows, how well pressures are known, where loggers go."""
