"""Stored systems back out of Neo4j: a whole graph or its local copy, or the summaries and events that need none."""
