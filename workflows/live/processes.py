"""The processes of a live run on this machine: their folder, how they start and end, and a broker of their own."""

import hashlib
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import psutil

from reobserve.analytics.errors import ReobserveError, import_extra
from reobserve.disk import home_folder
from reobserve.store.server.processes import detached, end_children
from reobserve.workflows.serving.service import until_interrupted

Process = subprocess.Popen[bytes]

_LOOPBACK = "127.0.0.1"
_START_SECONDS = 120.0


def folder_of(system: str) -> Path:
    """Where a system's run keeps its design and its broker's address."""
    name = hashlib.sha256(system.encode(errors="replace")).hexdigest()[:16]
    folder = home_folder("live") / name
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def start(*arguments: str, environment: Mapping[str, str] | None = None, log: IO[bytes] | None = None) -> Process:
    """Run a `reobserve` command out of Ctrl-C's reach. Many share the cores, so each gets one thread of BLAS."""
    variables = {"OPENBLAS_NUM_THREADS": "1", **os.environ, **(environment or {})}
    command = [sys.executable, "-P", "-m", "reobserve.cli", *arguments]
    quiet = subprocess.DEVNULL
    return subprocess.Popen(command, env=variables, stdin=quiet, stdout=log or quiet, stderr=log, **detached())


@contextmanager
def until_ended(parent: int | None) -> Iterator[threading.Event]:
    """An event that is set by a signal to stop, or once the `parent` process is gone, even if that was killed."""

    def wait() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE and not stop.wait(0.5):
                pass
        stop.set()

    with until_interrupted() as stop:
        if parent is not None:
            threading.Thread(target=wait, daemon=True).start()
        yield stop


@contextmanager
def own_broker(port: int | None = None) -> Iterator[str]:
    """The URL of an amqtt broker on loopback, which asks for no login and ends with this process."""
    import_extra("amqtt", "live", "A broker on this machine")
    try:
        with socket.create_server((_LOOPBACK, port or 0)) as probe:
            port = probe.getsockname()[1]
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise ReobserveError(
            f"a broker cannot listen on port {port}: {cause}. Choose another, or give --broker."
        ) from None
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve_broker; serve_broker({port}, {os.getpid()})"]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, **detached()) as process:
        try:
            if not (process.stdout and process.stdout.readline()):
                raise ReobserveError(f"the broker stopped with exit code {process.wait(_START_SECONDS)}.")
            yield f"mqtt://{_LOOPBACK}:{port}"
        finally:
            end_children([process])


def serve_broker(port: int, parent: int) -> None:
    """The broker's side. It prints a line once it listens."""
    import asyncio
    import logging

    from amqtt.broker import Broker

    class Mended(Broker):  # type: ignore[misc]
        async def _publish_retained_messages_for_subscription(
            self, subscription: tuple[str, int], session: Any
        ) -> None:
            """amqtt 0.12 sends a new client what is retained for all the others, and drops it if one subscribes."""
            if any(held is session for held, _ in self._subscriptions.get(subscription[0], ())):
                await super()._publish_retained_messages_for_subscription(subscription, session)

    async def serve() -> None:
        listeners = {"default": {"type": "tcp", "bind": f"{_LOOPBACK}:{port}"}}
        plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        await Mended({"listeners": listeners, "plugins": plugins}).start()
        print(flush=True)
        await asyncio.to_thread(stop.wait)
        os._exit(0)

    logging.disable()  # It logs each client that dies, and each that it has no login of.
    with until_ended(parent) as stop:
        asyncio.run(serve())
