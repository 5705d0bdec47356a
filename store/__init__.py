"""Neo4j: every Cypher statement, the schema and the managed local server."""
