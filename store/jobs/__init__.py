"""What background work keeps in Neo4j: the queue of runs, their inputs, and the memory of a sync."""
