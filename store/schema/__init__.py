"""The shape of the stored graph: its format version, its description, and a System as its columns."""
