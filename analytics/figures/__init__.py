"""Matplotlib figures of results. Each is drawn from a result's JSON, so it knows nothing of what computed that."""
