"""No Docker engine is needed: the files are checked statically, and their commands run without containers."""

import os
import re
import secrets
import signal
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from reobserve.store.server.home import Home
from reobserve.store.server.java import environment
from reobserve.store.server.managed import ManagedServer
from reobserve.workflows import database
from reobserve.workflows.jobs import runs
from reobserve.workflows.systems import operations
from support.neo4j import eventually, refusing_port

ROOT = Path(__file__).parent.parent
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
PROGRAMS = {name: str(Path(sys.executable).with_name(name)) for name in ("python", "reobserve")}


def test_every_service_is_watched_and_reached_only_from_this_machine():
    assert set(SERVICES) == {"neo4j", "dashboard", "worker", "sync"}
    assert SERVICES["neo4j"]["image"].startswith("neo4j:5.26")
    assert "neo4j-data:/data" in SERVICES["neo4j"]["volumes"] and "neo4j-data" in COMPOSE["volumes"]
    for name, service in SERVICES.items():
        assert service["healthcheck"]["test"] and service["restart"] == "unless-stopped"
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert name == "neo4j" or service["depends_on"] == {"neo4j": {"condition": "service_healthy"}}
        passwords = [value for key, value in service["environment"].items() if key.endswith(("PASSWORD", "AUTH"))]
        assert passwords and all(re.fullmatch(r"(neo4j/)?\$\{\w+:\?.*\}", value) for value in passwords)


def test_the_image_gets_the_whole_package_and_nothing_else_and_is_not_run_as_root():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    dockerfile = (ROOT / "Dockerfile").read_text()
    assert re.findall(r"^USER (.*)", dockerfile.rpartition("\nFROM ")[2], re.MULTILINE) == ["10001"]
    assert set(re.search(r'"\.\[(.*)\]"', dockerfile)[1].split(",")) <= set(project["project"]["optional-dependencies"])
    rules = [line for line in (ROOT / ".dockerignore").read_text().splitlines() if not line.startswith("#")]
    copied = {rule[1:] for rule in rules if rule.startswith("!")}
    assert rules[0] == "*" and all((ROOT / path).exists() for path in copied)
    folders = {package.split(".")[1] for package in project["tool"]["setuptools"]["packages"] if "." in package}
    assert folders | {"__init__.py", "disk.py", "README.md", "LICENSE", "pyproject.toml", "constraints.txt"} <= copied


def free_port():
    with refusing_port() as port:
        return port


def stop(process):
    process.send_signal(signal.SIGTERM)
    process.wait()


@pytest.fixture
def separate_neo4j(tmp_path):
    """A server with the settings of the compose file, which Neo4j validates. Gives its port and password."""
    runtime, home, port, password = ManagedServer().runtime, tmp_path / "neo4j", free_port(), secrets.token_hex(12)
    settings = {
        key.removeprefix("NEO4J_").replace("_", ".").replace("..", "_"): value
        for key, value in SERVICES["neo4j"]["environment"].items()
        if key != "NEO4J_AUTH"
    }
    settings |= {"server.bolt.enabled": "true", "server.bolt.listen_address": f"127.0.0.1:{port}"}
    settings |= {"server.http.enabled": "false", "internal.dbms.bolt.netty_server_shutdown_quiet_period": 0}
    (home / "conf").mkdir(parents=True)
    (home / "conf" / "neo4j.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
    runtime.admin(home, ["dbms", "set-initial-password", password])
    server = subprocess.Popen(runtime.server_command(home), env=environment(), stdout=subprocess.PIPE, text=True)
    with server:
        try:
            assert any(line.rstrip().endswith("Started.") for line in server.stdout)
            yield port, password
        finally:
            stop(server)


def test_the_services_work_together_without_their_containers(separate_neo4j, tmp_path, monkeypatch):
    bolt, password = separate_neo4j
    folder = re.fullmatch(r"\$\{\w+:-(.*)\}:/config:ro", SERVICES["sync"]["volumes"][0])[1]
    outside = {"neo4j:7687": f"127.0.0.1:{bolt}", "0.0.0.0": "127.0.0.1", "8501": free_port(), "/config": ROOT / folder}
    monkeypatch.setenv("REOBSERVE_HOME", str(tmp_path / "unused"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def local(text):
        text = re.sub("|".join(map(re.escape, outside)), lambda found: str(outside[found[0]]), text)
        text = re.sub(r"\$\{\w+:-(.*)\}", r"\1", text)
        return PROGRAMS.get(text) or re.sub(r"\$\{\w+:\?.*\}", password, text)

    def variables(name):
        return {key: local(value) for key, value in SERVICES[name]["environment"].items()}

    def inside(name, words):
        return {"args": list(map(local, words)), "env": {**os.environ, **variables(name)}, "cwd": tmp_path}

    def healthy(name):
        assert processes[name].poll() is None, f"{name} has ended"
        return not subprocess.run(
            **inside(name, SERVICES[name]["healthcheck"]["test"][1:]), capture_output=True
        ).returncode

    processes = {}
    with ExitStack() as stack:
        for name in ("dashboard", "worker", "sync"):
            processes[name] = subprocess.Popen(**inside(name, ["reobserve", *SERVICES[name]["command"]]))
            stack.callback(stop, processes[name])
        for key, value in variables("worker").items():
            monkeypatch.setenv(key, value)
        with database.connect() as db:
            assert healthy("sync")
            synced = eventually(lambda: operations.summaries(db))
            run = runs.queue_simulation(db, synced[0].name, gain="one-step", steps=10, trials=10)
            eventually(lambda: runs.get_run(db, run.id).finished)
            assert len(runs.run_result(db, run.id)["simulated_mse"]) == 10
        for name in processes:
            eventually(lambda name=name: healthy(name))
    assert not Home.from_environment().root.exists(), "no service starts a managed server"


def test_make_installs_every_extra_for_the_tests_and_the_image_all_that_commands_use():
    extras = set(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"])

    def named(file):
        return [set(found.split(",")) for found in re.findall(r'"\.\[(.*)\]"', (ROOT / file).read_text())]

    assert named("Makefile") == [{"epanet", "live", "power"}, extras]
    assert named("Dockerfile") == [extras - {"control", "dev", "notebook"}]
