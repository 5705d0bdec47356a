"""A System and its results out to files, which read back as the same system."""
