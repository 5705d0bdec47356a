"""An MQTT broker: its address and login, and a connection that comes back by itself."""

from __future__ import annotations

import os
import re
import selectors
import socket
import ssl
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self
from urllib.parse import unquote, urlsplit

from reobserve.analytics.errors import InputError, ReobserveError, import_extra

USERNAME, PASSWORD = "REOBSERVE_MQTT_USERNAME", "REOBSERVE_MQTT_PASSWORD"
CERTIFICATE, KEY = "REOBSERVE_MQTT_CERTIFICATE", "REOBSERVE_MQTT_KEY"
# A cut cable is noticed after one and a half of these.
KEEP_ALIVE_SECONDS = 10

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_CONNECT_SECONDS = 10.0
_FIRST_RETRY, _LAST_RETRY = 0.1, 2.0
_MOST_AT_ONCE, _MOST_UNSENT = 200, 1_000
_QUICK_ACK = getattr(socket, "TCP_QUICKACK", None)


def is_broker(location: str) -> bool:
    """Whether a location is a broker's URL."""
    return location.lower().startswith(("mqtt://", "mqtts://"))


def check_pattern(pattern: str) -> None:
    """Refuse a topic in which nothing stands for the sensor's name."""
    levels = pattern.split("/")
    odd = any(len(each) > 1 and {"+", "#"} & set(each) for each in levels) or "#" in levels[:-1]
    if odd or not {"+", "#"} & set(levels):
        raise InputError("the broker's topic needs a + for the sensor's name, as in mqtt://host/plant/+/temperature.")


@dataclass(frozen=True)
class Broker:
    """Where a broker listens, and how to log in. `topic` is the path of its URL."""

    scheme: str
    host: str
    port: int
    topic: str = ""
    username: str = field(default="", repr=False)
    password: str = field(default="", repr=False)

    @classmethod
    def at(cls, url: str) -> Broker:
        """Read `mqtt://host:port`, or `mqtts://` for TLS. The login is the URL's, or else the environment's.

        >>> str(Broker.at("mqtts://user:secret@plant.example"))
        'mqtts://plant.example:8883'
        """
        try:
            parts = urlsplit(url.strip(), allow_fragments=False)
            host, port = parts.hostname or "", parts.port or _PORTS[parts.scheme]
            if not (is_broker(url.strip()) and re.fullmatch(rb"[\w.:%-]+", host.encode("idna"))):
                raise ValueError(host)
        except (KeyError, ValueError):
            # The URL is not quoted, since it may hold a password.
            raise InputError("a broker's address must be like mqtt://host:1883, or mqtts://host for TLS.") from None
        login = unquote(parts.username or ""), unquote(parts.password or "")
        if parts.username is None:
            login = os.environ.get(USERNAME, ""), os.environ.get(PASSWORD, "")
        return cls(parts.scheme, host, port, unquote(parts.path[1:]), *login)

    def __str__(self) -> str:
        return f"{self.scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


class Message(NamedTuple):
    """A `retained` message was stored by the broker before the subscription, and may be of any age."""

    topic: str
    payload: bytes
    retained: bool


class Link:
    """A connection that lives in one thread, which must `poll` it. `connections` counts how often it was made.

    `problem` says why it is down. The broker publishes the `will` (topic and payload) if it ends without `close`.
    Messages are sent and taken at most once, and none is kept while the broker is away.
    """

    def __init__(
        self,
        broker: Broker,
        topics: Collection[str] = (),
        *,
        name: str = "",
        will: tuple[str, bytes] | None = None,
        notify: Callable[[str], None] = lambda line: None,
    ) -> None:
        mqtt = import_extra("paho.mqtt.client", "live", "A broker", "paho-mqtt")
        self.broker, self.connections, self.connected, self.drained = broker, 0, False, True
        self.problem: str | None = None
        self._topics, self._notify, self._inbox = set(topics), notify, list[Message]()
        self._retry_at, self._pause, self._checked = 0.0, _FIRST_RETRY, 0.0
        self._selector, self._unsent, self._unacknowledged = selectors.DefaultSelector(), 0, False
        client = self._client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, name or f"reobserve{os.urandom(7).hex()}")
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_socket_open = self._opened
        client.on_socket_close = lambda _, __, sock: self._selector.unregister(sock)
        client.on_message, self._matches = self._received, mqtt.topic_matches_sub
        client.max_queued_messages_set(_MOST_UNSENT)
        if broker.username:
            client.username_pw_set(broker.username, broker.password or None)
        if broker.scheme == "mqtts":
            client.tls_set_context(_tls())
        if will:
            client.will_set(*will, qos=1, retain=True)

    def __enter__(self) -> Self:
        """Connect, or raise an error that says why not. Whoever would sooner wait for the broker just polls."""
        notify, self._notify, until = self._notify, lambda line: None, time.monotonic() + _CONNECT_SECONDS
        while not (self.connected or self.problem) and time.monotonic() < until:
            self._pump(0.1)
        self._notify = notify
        if not self.connected:
            self.close()
            raise ReobserveError(self.problem or f"the broker at {self.broker} does not answer.")
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def listen_to(self, topics: Collection[str]) -> None:
        """Subscribe to these topics and no others."""
        new, old, self._topics = set(topics) - self._topics, self._topics - set(topics), set(topics)
        if self.connected and new:
            self._client.subscribe([(topic, 0) for topic in sorted(new)])
        if self.connected and old:
            self._client.unsubscribe(sorted(old))

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Send a message, unless the broker is away or has stopped taking them."""
        self._unsent = self._unsent + 1 if self._client.want_write() else 0
        if self.connected and self._unsent < _MOST_UNSENT:
            self._client.publish(topic, payload, retain=retain)
            self._unacknowledged = False

    def poll(self, seconds: float, most: int = _MOST_AT_ONCE) -> list[Message]:
        """What has arrived, after waiting so long for the first. `drained` then says that there was no more."""
        for _ in range(most):
            self.drained = not self._pump(0 if self._inbox else seconds)
            if self.drained:
                break
            seconds = 0
        messages, self._inbox = self._inbox, []
        return messages

    def close(self) -> None:
        """Send what is left, and part in order."""
        self._notify, until = lambda line: None, time.monotonic() + 2
        if self.connected:
            # To close with unread messages resets the connection, and the broker would lose what it had yet to read.
            self._client.on_unsubscribe = lambda client, *_: client.disconnect()
            self._client.unsubscribe(sorted(self._topics) or "reobserve")
        else:
            self._client.disconnect()
        while self._client.socket() and time.monotonic() < until:
            self._pump(0.05)
        if sock := self._client.socket():
            sock.close()
        self._selector.close()
        self.connected = False

    def _pump(self, seconds: float) -> bool:
        """Move the connection on. True if it read anything."""
        client, now = self._client, time.monotonic()
        if (sock := client.socket()) is None:
            self._reconnect(now, seconds)
            return False
        if client.want_write():
            client.loop_write()
            seconds = min(seconds, 0.005)
        if self._unacknowledged and seconds > 0 and _QUICK_ACK:
            # A broker that uses Nagle's algorithm, as Mosquitto does by default, holds back its next message for this.
            with suppress(OSError):
                sock.setsockopt(socket.IPPROTO_TCP, _QUICK_ACK, 1)
            self._unacknowledged = False
        read = bool(client.socket()) and bool(
            (isinstance(sock, ssl.SSLSocket) and sock.pending()) or self._selector.select(max(seconds, 0))
        )
        if read:
            client.loop_read()
            self._unacknowledged = True
        if now > self._checked + 1:
            self._checked = now
            client.loop_misc()
        return read

    def _reconnect(self, now: float, seconds: float) -> None:
        if self.connected:
            self._failed(f"the connection to the broker at {self.broker} was lost.")
        elif self._retry_at and not self.problem:
            hint = "Check its port, and any certificate that it asks for."
            hint = "If it needs TLS, write mqtts://." if self.broker.scheme == "mqtt" else hint
            self._failed(f"the broker at {self.broker} closed the connection. {hint}")
        elif now < self._retry_at:
            time.sleep(max(min(seconds, self._retry_at - now), 0))
        else:
            self._retry_at, self._pause = now + self._pause, min(2 * self._pause, _LAST_RETRY)
            try:
                self._client.connect(self.broker.host, self.broker.port, KEEP_ALIVE_SECONDS)
            except ssl.SSLCertVerificationError as error:
                self._failed(
                    f"the certificate of {self.broker} is not trusted: {error.verify_message.rstrip('.')}. "
                    "SSL_CERT_FILE names a file with your own authority."
                )
            except OSError as error:
                self._failed(f"the broker at {self.broker} cannot be reached: {error.strerror or error}.")

    def _failed(self, problem: str) -> None:
        if self.connected:
            self._retry_at = time.monotonic() + self._pause
        if problem != self.problem:
            self._notify(f"{problem[0].upper()}{problem[1:]} Trying again.")
        self.connected, self.problem = False, problem

    def _opened(self, client: Any, _: object, sock: socket.socket) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._selector.register(sock, selectors.EVENT_READ)

    def _received(self, client: Any, _: object, message: Any) -> None:
        # amqtt sends retained messages that were not asked for.
        if not message.retain or any(self._matches(topic, message.topic) for topic in self._topics):
            self._inbox.append(Message(message.topic, message.payload, bool(message.retain)))

    def _connected(self, client: Any, _: object, flags: object, reason: Any, properties: object) -> None:
        if reason.is_failure:
            self._failed(f"the broker at {self.broker} refused the login ({reason}). Check {USERNAME} and {PASSWORD}.")
        elif self._topics:
            client.subscribe([(topic, 0) for topic in sorted(self._topics)])
        else:
            self._subscribed(client, None, 0, [], None)

    def _subscribed(self, client: Any, _: object, number: int, reasons: list[Any], properties: object) -> None:
        if any(reason.is_failure for reason in reasons):
            self._failed(f"the broker at {self.broker} refused a subscription. Check this login's rights.")
            client.disconnect()
        elif not self.connected:
            if self.problem:
                self._notify(f"Connected to the broker at {self.broker}.")
            self.connected, self.problem, self._pause = True, None, _FIRST_RETRY
            self.connections += 1


def _tls() -> ssl.SSLContext:
    """Trust as a fetch does, with a certificate of this client's own if the environment names one."""
    from reobserve.ingest.telemetry.routing import trusting_context

    context = trusting_context()
    try:
        if own := os.environ.get(CERTIFICATE):
            context.load_cert_chain(own, os.environ.get(KEY) or None, password="")
    except OSError as error:
        raise InputError(f"{CERTIFICATE} or {KEY} names a file that cannot be used: {error}.") from None
    return context
