"""The former place of `kinds.registry.coverage`."""

from reobserve.analytics.kinds.registry import coverage

__all__ = ["coverage"]
