"""Changes to stored systems. Every one goes through `commit`."""
