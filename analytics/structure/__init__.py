"""What the zero pattern of A and H decides: matchings, components, sensor classes and the sensor network."""
