"""Real brokers on loopback, a client of the test's own, and nodes as processes."""

import json
import os
import shutil
import socket
import subprocess
import threading
from collections import defaultdict
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import paho.mqtt.client as mqtt
import pytest

from .command import COMMAND
from .neo4j import eventually


class Mosquitto:
    """A broker with its default settings and any more `lines`, which keeps its port when it is started again."""

    def __init__(self, folder: Path, *lines: str) -> None:
        self.program = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
        if self.program is None:
            pytest.skip("Mosquitto is not installed")
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.url, self.config = f"mqtt://127.0.0.1:{self.port}", folder / f"mosquitto-{self.port}.conf"
        # As root it would change to a user who cannot read the test's files.
        self.config.write_text(
            "\n".join(["user root", f"listener {self.port} 127.0.0.1", "allow_anonymous true", *lines, ""])
        )

    def __enter__(self) -> "Mosquitto":
        self.process = subprocess.Popen([str(self.program), "-c", self.config], stderr=subprocess.DEVNULL)

        def listens() -> bool:
            assert self.process.poll() is None, "Mosquitto stopped"
            with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
                return True
            return False

        eventually(listens)
        return self

    def __exit__(self, *_: object) -> None:
        self.process.terminate()
        self.process.wait()


class Client:
    """Plain paho-mqtt, as a user's own program would be. `heard` has every message under a system, by topic."""

    def __init__(self, url: str, system: str, listen: str = "#") -> None:
        self.root, self.heard = f"reobserve/{system}/", defaultdict[str, list[Any]](list)
        self.client, ready = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2), threading.Event()
        self.client.on_connect = lambda client, *_: client.subscribe(self.root + listen)
        self.client.on_subscribe = lambda *_: ready.set()
        self.client.on_message = self._keep
        self.client.reconnect_delay_set(1, 1)
        self.client.connect("127.0.0.1", int(url.rpartition(":")[2]))
        self.client.loop_start()
        assert ready.wait(60)

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.client.disconnect()
        self.client.loop_stop()

    def _keep(self, client: object, _: object, message: mqtt.MQTTMessage) -> None:
        with suppress(ValueError, RecursionError):
            self.heard[message.topic.removeprefix(self.root)].append(json.loads(message.payload))

    def send(self, topic: str, value: Any, retain: bool = False) -> None:
        self.client.publish(self.root + topic, value if isinstance(value, bytes) else json.dumps(value), retain=retain)

    def wait(self, topic: str, holds: Any = lambda message: True) -> Any:
        """The latest message on a topic, once that is as wanted."""
        return eventually(lambda: [each for each in self.heard[topic][-1:] if holds(each)], 90)[0]

    def working(self, *names: str) -> None:
        for name in names:
            self.wait(f"status/{name}", lambda status: status == "working")


@contextmanager
def running(*arguments: object, **options: Any) -> Any:
    """A `reobserve` command as a process, which is asked to end afterwards."""
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", **options.pop("env", {})}
    with subprocess.Popen([COMMAND, *map(str, arguments)], env=environment, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(30)
            process.kill()
