"""What `--apply` does, for every command that makes a plan."""

from collections.abc import Callable
from typing import TypeVar

from reobserve.analytics.errors import ReobserveError
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import Plan
from reobserve.cli.output import note, say
from reobserve.workflows.systems.sources import SourceArgument

Result = TypeVar("Result")


def carried_out(
    source: SourceArgument, decide: Callable[[System], tuple[Result, Plan | None]], apply: bool
) -> tuple[Result, int | None]:
    """Decide on the source's system. With `apply`, store the plan and give the new revision.

    If someone else changes the system meanwhile, it is decided again, and the result is that of the plan stored.
    """
    if not apply:
        return decide(source.load(note))[0], None
    results = []

    def make_plan(system: System) -> Plan | None:
        result, plan = decide(system)
        results.append(result)
        return plan

    revision = source.apply(make_plan, note)
    return results[-1], revision


def show_applied(plan: Plan | None, revision: int | None, json: bool) -> None:
    """Say what was stored. Having no plan to store is a failure."""
    if plan is None:
        raise ReobserveError("there is no plan to apply. Nothing was changed.")
    (note if json else say)("Nothing to apply." if plan.empty else f"Applied, as revision {revision}.")
