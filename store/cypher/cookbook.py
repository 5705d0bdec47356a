"""The example queries of the manual and the dashboard, kept in `cookbook.toml`."""

import re
import tomllib
from dataclasses import dataclass
from importlib.resources import files


@dataclass(frozen=True)
class Recipe:
    """A query and the question that it answers."""

    title: str
    description: str
    cypher: str

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters that it needs, out of `system`, `state` and `sensor`. Each is a name."""
        return tuple(dict.fromkeys(re.findall(r"\$(\w+)", self.cypher)))


def cookbook() -> tuple[Recipe, ...]:
    """Every recipe, in the manual's order."""
    entries = tomllib.loads(files("reobserve.store.cypher").joinpath("cookbook.toml").read_text("utf-8"))["recipe"]
    return tuple(Recipe(entry["title"], entry["description"], entry["cypher"].strip()) for entry in entries)
