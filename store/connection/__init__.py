"""Which Neo4j to use, and a connection to it whose failures are one-line errors."""
