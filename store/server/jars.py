"""Fetch Neo4j's jars into the user's cache, and hold each one to a committed SHA-256 list.

The jars are GPL, so they are fetched on first use and never shipped. `jars.sha256` is the output of `sha256sum` over
a Maven repository that holds `org.neo4j:neo4j` and its runtime dependencies.
"""

import hashlib
import os
import re
import shutil
import subprocess
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path, PurePosixPath

from filelock import FileLock
from platformdirs import user_cache_path

from reobserve.analytics.errors import ReobserveError

VERSION = "5.26.30"

_POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>reobserve</groupId><artifactId>server</artifactId><version>1</version>
  <dependencies>
    <dependency><groupId>org.neo4j</groupId><artifactId>neo4j</artifactId><version>{VERSION}</version></dependency>
  </dependencies>
</project>
"""
_WAY_OUT = "Check the network and run the command again, or set REOBSERVE_JAR_REPOSITORY to a Maven mirror."


@dataclass(frozen=True)
class Jar:
    """A jar's place in a Maven repository, and its checksum."""

    path: PurePosixPath
    sha256: str

    def matches(self, file: Path) -> bool:
        """Whether the file exists and is exactly this jar."""
        if not file.is_file():
            return False
        with file.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest() == self.sha256


def pinned_jars() -> list[Jar]:
    """Every jar of the server."""
    lines = files("reobserve.store.server").joinpath("jars.sha256").read_text().splitlines()
    return [Jar(PurePosixPath(path), digest) for digest, path in map(str.split, lines)]


def ensure_jars(notify: Callable[[str], None], cache: Path | None = None) -> Path:
    """The folder that holds exactly the pinned jars. Whatever is missing or damaged is fetched first."""
    cache = cache or user_cache_path("reobserve")
    cache.mkdir(parents=True, exist_ok=True)
    folder, staging = cache / f"neo4j-{VERSION}", cache / f"neo4j-{VERSION}.partial"
    jars = pinned_jars()
    with FileLock(cache / "jars.lock"):
        if not all(jar.matches(folder / jar.path.name) for jar in jars):
            notify(f"Fetching Neo4j {VERSION} (123 MB, once) into {folder}")
            _fetch(jars, folder, staging)
        # The class path is the whole folder, so nothing unverified may stay in it.
        for stray in set(folder.glob("*.[jJ][aA][rR]")) - {folder / jar.path.name for jar in jars}:
            stray.unlink()
    return folder


def _fetch(jars: Sequence[Jar], folder: Path, staging: Path) -> None:
    """Download into `staging`, which keeps good jars between attempts. Only verified jars move into `folder`."""
    wanted = [jar for jar in jars if not jar.matches(folder / jar.path.name)]
    missing = [jar for jar in wanted if not jar.matches(staging / jar.path)]
    for jar in missing:
        (staging / jar.path).unlink(missing_ok=True)
    staging.mkdir(exist_ok=True)

    mirror, maven = os.environ.get("REOBSERVE_JAR_REPOSITORY"), shutil.which("mvn")
    refusal = _download_with_maven(maven, staging) if maven and not mirror else ""
    source = "Maven's local repository (~/.m2/repository). Delete it there"
    if refusal is not None:
        # Maven ignores the proxy variables, which jgo honours.
        missing = [jar for jar in missing if not jar.matches(staging / jar.path)]
        for jar in missing:
            (staging / jar.path).unlink(missing_ok=True)
        try:
            _download_with_jgo(missing, staging, mirror)
        except ReobserveError as error:
            raise ReobserveError(f"{error} {refusal}".strip()) from None
        source = "the Maven repository. Check the mirror or proxy"
    for jar in missing:
        if not jar.matches(staging / jar.path):
            raise ReobserveError(f"{jar.path} failed its SHA-256 check. It came from {source}, and try again.")

    folder.mkdir(exist_ok=True)
    for jar in wanted:
        (staging / jar.path).replace(folder / jar.path.name)
    shutil.rmtree(staging)


def _download_with_maven(maven: str, staging: Path) -> str | None:
    """None, or why it failed."""
    (staging / "pom.xml").write_text(_POM)
    options = ["-DincludeScope=runtime", "-DoutputDirectory=.", "-Dmdep.useRepositoryLayout=true"]
    command = [maven, "--quiet", "--batch-mode", "dependency:copy-dependencies", *options]
    done = subprocess.run(
        command, cwd=staging, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", check=False
    )
    cause = re.sub(r"\x1b\[\d*m", "", done.stdout + done.stderr).strip().partition("\n")[0][:300]
    return f"Maven failed too: {cause}" if done.returncode else None


def _download_with_jgo(jars: Sequence[Jar], staging: Path, mirror: str | None) -> None:
    from jgo.maven import MavenContext

    remote = {"mirror": mirror.rstrip("/")} if mirror else None
    context = MavenContext(repo_cache=staging, remote_repos=remote, timeout=30)

    def download(jar: Jar) -> None:
        *group, artifact, version, _ = jar.path.parts
        classifier = jar.path.stem.removeprefix(f"{artifact}-{version}").lstrip("-")
        try:
            context.project(".".join(group), artifact).at_version(version).artifact(classifier).resolve()
        except (OSError, RuntimeError, ValueError) as error:
            # The error's own text holds the mirror's address, which may hold a password.
            cause = "the repository did not serve it" if isinstance(error, RuntimeError) else type(error).__name__
            raise ReobserveError(f"could not download {jar.path.name} ({cause}). {_WAY_OUT}") from None

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(download, jars))
