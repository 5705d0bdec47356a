"""Stored systems back out of Neo4j: a whole graph, or the summaries and events that need none."""
