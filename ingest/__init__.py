"""Files, feeds and other libraries' objects into a System, and back out."""
