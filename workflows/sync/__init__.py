"""Scheduled ingest of models and status feeds."""
