"""The former place of `analytics.analysis`."""

from reobserve.analytics.analysis import Analysis, SensorClass, Verdict, analyze

__all__ = ["Analysis", "SensorClass", "Verdict", "analyze"]
