"""A plan in full: its steps, and for a long one a table of every site, to read and to download."""

from dataclasses import replace
from functools import partial

import pandas as pd
import streamlit as st

from reobserve.analytics.model.names import locate, pick
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import Plan
from reobserve.dashboard import controls, markup
from reobserve.workflows.systems import uploads

_SPELT_OUT, _ROWS = 8, 2_000


def steps(system: System, plan: Plan) -> tuple[str, ...]:
    """The plan's sentences. Those of a long plan leave its sensors to `sites`."""
    if len(plan.sensors) <= _SPELT_OUT:
        return plan.describe(system)
    added = f"Add {nouns(system).sensors(len(plan.sensors))} (cost {plan.cost:,g}), on the sites in the table."
    return added, *replace(plan, sensors=()).describe(system)


def sites(system: System, plan: Plan, key: str) -> None:
    """The new sensors of a long plan, and downloads of them and of its links."""
    tables = {}
    if len(plan.sensors) > _SPELT_OUT:
        tables["sites"] = table = _sensors(system, plan)
        shown = table[[column for column in ("state", "sensor", "cost", "replaces", "description") if column in table]]
        shown = shown.head(_ROWS).rename(columns={"state": "site"})
        shown = shown.assign(site=shown["site"].map(nouns(system).name), cost=shown["cost"].map("{:,g}".format))
        markup.table([column.title() for column in shown.columns], shown.itertuples(index=False), height=19)
        if len(table) > _ROWS:
            markup.say(f"These are the first {_ROWS:,}. The download has all.", quiet=True)
    kinds = ("prediction", plan.share_prediction), ("measurement", plan.share_measurement)
    if len(links := [(*link, kind) for kind, own in kinds for link in own]) > _SPELT_OUT:
        tables["links"] = pd.DataFrame(links, columns=["source", "target", "kind"])
    row = st.container(horizontal=True, gap="xsmall") if tables else st
    for title, table in tables.items():
        content, file = partial(uploads.tables_file, {"plan": table}, ".csv"), f"-plan-{title}.csv"
        controls.download(
            row, f"{title.title()} (CSV)", content, uploads.file_name(system.name, file), key=f"{key} {title}"
        )


def _sensors(system: System, plan: Plan) -> pd.DataFrame:
    """A sensors table, with only those of its optional columns that say something."""
    at, attributes = locate(system.states, plan.add, "state"), system.attributes
    table = pd.DataFrame(
        {
            "sensor": [sensor.name for sensor in plan.sensors],
            "state": plan.add,
            "cost": [sensor.cost for sensor in plan.sensors],
            "hub": [sensor.hub for sensor in plan.sensors],
            "noise": [sensor.noise for sensor in plan.sensors],
            "replaces": [sensor.replaces or None for sensor in plan.sensors],
            "description": [text or None for text in pick(attributes.description, at)],
            "x": attributes.x[at],
            "y": attributes.y[at],
        }
    )
    return table.dropna(axis="columns", how="all").fillna({"replaces": "", "description": ""})
