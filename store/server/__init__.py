"""The managed local Neo4j server: its jars, its configuration and its process."""
