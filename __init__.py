"""When a sensor fails: what can no longer be estimated, why, and where a new sensor restores it.

The names below are the whole public API. The modules behind them are the inside, and may change.
"""

# ruff: noqa: F405
from typing import TYPE_CHECKING, Any

__all__ = [
    "Estimator",
    "InputError",
    "Plan",
    "ReobserveError",
    "System",
    "accuracy",
    "analyze",
    "apply_plan",
    "design",
    "estimate",
    "export",
    "fit",
    "from_py2neo",
    "load",
    "place",
    "plan_traffic",
    "pull",
    "push",
    "py2neo_graph",
    "query",
    "recover",
    "set_status",
    "simulate",
    "single_failures",
    "to_control",
    "to_networkx",
    "to_tables",
]

if TYPE_CHECKING:
    from reobserve.workflows.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        # Loaded on first use, so that a command does not pay for the parts that it leaves alone.
        if name not in __all__:
            raise AttributeError(f"module 'reobserve' has no attribute {name!r}")
        from reobserve.workflows import api

        return getattr(api, name)

    def __dir__() -> list[str]:
        return __all__
