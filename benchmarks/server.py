"""A managed Neo4j with its default settings and no data, so that a benchmark never touches the user's own."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from unittest.mock import patch

from reobserve.workflows import database


@contextmanager
def own_server() -> Iterator[database.Database]:
    """Commands that are started meanwhile find this server too."""
    with TemporaryDirectory() as home:
        kept = {name: value for name, value in os.environ.items() if not name.startswith("NEO4J_")}
        with patch.dict(os.environ, kept | {"REOBSERVE_HOME": home}, clear=True):
            try:
                with database.connect() as db:
                    yield db
            finally:
                database.stop()
