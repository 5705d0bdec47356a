"""The kinds of model. Each says in its own way what sensors cover, and `registry` picks the one for a system."""
