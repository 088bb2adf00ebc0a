"""Subscribing to what daemons publish, as messages or as lines of text."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from typing import Any, Protocol, Self
from urllib.parse import urlsplit

import orjson

from netcp_core.errors import InputError
from netcp_stream.alerts.digest import Shown, Tally
from netcp_stream.alerts.display import describe, printable
from netcp_stream.client.replicas import IncidentMerger
from netcp_stream.client.sequence import Body, Sequencer, is_numbered
from netcp_stream.message import Message, alert_message
from netcp_stream.transports.endpoint import DEFAULT_PUBLISH, Endpoint, join_address, parse_endpoint
from netcp_stream.transports.security import (
    MqttSettings,
    ZeromqSettings,
    mqtt_from_environment,
    zeromq_from_environment,
)
from netcp_stream.transports.throttle import ThrottledLog
from netcp_stream.wire import topics as names

log = logging.getLogger(__name__)


_POLL_SECONDS = 0.2
_PATIENCE_SECONDS = 3.0
_INPUT = {"waiting": "waiting for data", "flowing": "receiving data", "silent": "getting no data"}


class _Inlet(Protocol):
    def receive(self, timeout: float) -> tuple[str, bytes] | None: ...
    def close(self) -> None: ...


def subscribe(
    url: str = DEFAULT_PUBLISH,
    topics: str | Iterable[str] = "alerts/#",
    *,
    network: str = names.DEFAULT_NETWORK,
    since: int | None = None,
    http: str | None = None,
    timeout: float = 10.0,
    mqtt: MqttSettings | None = None,
    zeromq: ZeromqSettings | None = None,
    merge: bool = False,
) -> "Subscription":
    """A daemon's messages, for `for` or `async for`.

    Subscribed to all alerts, or given `since`, it fetches what the transport missed from the
    daemon's journal.

    Args:
        url: a daemon's publish address, or a broker's.
        topics: MQTT filters below `netcp/<network>/`.
        network: the daemon's `network`.
        since: the last `seq` that you have.
        http: where the journal is served. By default, where the daemon's status says.
        timeout: the seconds within which a broker must answer. A ZeroMQ daemon may start at any
            later time.
        mqtt, zeromq: credentials, as for `Sender`.
        merge: whether incidents of several sources with the same `key` come as one.

    >>> with ns.subscribe("tcp://127.0.0.1:7551", since=0) as messages:
    ...     print(next(iter(messages)).levels)  # after the example of Sender
    ('alerts', 'change', 'north')
    """
    endpoint = parse_endpoint(url)
    patterns = [topics] if isinstance(topics, str) else list(topics)
    wanted = [names.filter_for(network, names.check_filter(pattern)) for pattern in patterns]
    complete = since is not None or not {"#", "alerts/#"}.isdisjoint(patterns)
    extras = ["alerts/#", "status/+"] if complete else ["status/+"]
    filters = [*wanted, *(names.filter_for(network, pattern) for pattern in extras)]
    filters = [names.filter_for(network)] if "#" in patterns else list(dict.fromkeys(filters))
    sequencer = Sequencer(since) if complete else None
    inlet: _Inlet
    if endpoint.is_mqtt:
        from netcp_stream.client.mqtt import MqttReceiver

        inlet = MqttReceiver(endpoint, mqtt or mqtt_from_environment(), filters, timeout)
    else:
        from netcp_stream.client.zeromq import ZeromqReceiver

        inlet = ZeromqReceiver(endpoint, zeromq or zeromq_from_environment(), filters)
    return Subscription(inlet, endpoint, network, wanted, sequencer, http, merge)


class Subscription:
    """Made by `subscribe`. Iterate over it with `for` or `async for`, from one place at a time."""

    def __init__(
        self,
        inlet: _Inlet,
        endpoint: Endpoint,
        network: str,
        wanted: list[str],
        sequencer: Sequencer | None,
        http: str | None,
        merge: bool = False,
    ) -> None:
        self.url = str(endpoint)
        self._inlet, self._endpoint, self._network = inlet, endpoint, network
        self._wanted, self._sequencer = wanted, sequencer
        self._http = http if http is None or "://" in http else f"http://{http}"
        self._merger = IncidentMerger() if merge else None
        self._ready: deque[Message] = deque()
        self._unpacking: Iterator[Message] = iter(())
        self._live = False
        self._log = ThrottledLog(log)

    @property
    def filled(self) -> int:
        """How many alerts came from the journal because the transport had not delivered them."""
        return self._sequencer.filled if self._sequencer else 0

    @property
    def missed(self) -> int:
        """How many alerts are known to be missing, and could not be fetched."""
        return self._sequencer.missed if self._sequencer else 0

    def receive(self, timeout: float | None = None) -> Message | None:
        """The next message, or None if none comes within `timeout` seconds."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while not self._ready and (self._advance(deadline) or time.monotonic() < deadline):
            pass
        return self._ready.popleft() if self._ready else None

    def wait_until_live(self, timeout: float = 30.0) -> None:
        """Wait for a daemon to say that it is online. Whatever it raises next will be seen."""
        deadline = time.monotonic() + timeout
        while not self._live:
            if time.monotonic() > deadline:
                raise InputError(f"no daemon published on {self._endpoint} within {timeout:g} s")
            self._advance(deadline)

    def _advance(self, deadline: float) -> bool:
        """Take one step, and say whether there was anything to do. A long hole is read lazily."""
        if message := next(self._unpacking, None):
            if self._is_wanted(message):
                self._ready.append(message)
            return True
        frames = self._inlet.receive(min(max(deadline - time.monotonic(), 0), _POLL_SECONDS))
        if frames:
            self._unpacking = self._unpack(*frames)
        return frames is not None

    def _is_wanted(self, message: Message) -> bool:
        topic = names.topic_for(self._network, message.levels)
        return any(names.matches(pattern, topic) for pattern in self._wanted)

    def _unpack(self, topic: str, payload: bytes) -> Iterator[Message]:
        try:
            network, levels = names.parse(topic)
            if network != self._network or not levels or levels[0] == "data" or not payload:
                return
            body = orjson.loads(payload)
            if not isinstance(body, dict):
                raise ValueError("it is not a JSON object")
            for message in self._in_sequence(Message(levels, body)):
                if not self._merger:
                    yield message
                elif merged := self._merger.merged(message.body):
                    yield Message(message.levels, merged)
        except (ValueError, KeyError) as error:
            self._log.warning("unreadable", "skipped a message under %r: %r", topic, error)

    def _in_sequence(self, message: Message) -> Iterator[Message]:
        body = message.body
        online = message.levels[0] == "status" and body.get("status") == "online"
        self._live |= online
        sequencer = self._sequencer if is_numbered(body) else None
        if sequencer and message.is_alert:
            yield from map(alert_message, sequencer.on_alert(body))
            return
        if sequencer and online:
            yield from map(alert_message, sequencer.on_status(body, self._journal_address(body)))
        yield message

    def _journal_address(self, status: Body) -> str | None:
        if self._http or not isinstance(status.get("http"), str):
            return self._http
        if self._endpoint.scheme != "tcp" or status.get("http_is_public"):
            return status["http"]
        # The name by which we reached the daemon is better than the one it knows itself by.
        return f"http://{join_address(self._endpoint.host, urlsplit(status['http']).port or 80)}"

    def close(self) -> None:
        self._inlet.close()

    def __iter__(self) -> Iterator[Message]:
        while message := self.receive():
            yield message

    async def __aiter__(self) -> AsyncIterator[Message]:
        while True:
            if self._ready:
                yield self._ready.popleft()
                continue
            step = asyncio.ensure_future(asyncio.to_thread(self._advance, math.inf))
            try:
                await asyncio.shield(step)
            except asyncio.CancelledError:
                await asyncio.wait([step])  # The socket must not be closed under that thread.
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def lines(
    messages: Subscription, patterns: Sequence[str], as_json: bool, shown: Shown
) -> Iterator[str]:
    """A line for each message under `patterns`. `messages` should also carry `status/+`."""
    states: dict[str, str] = {}
    tally = Tally()
    message = messages.receive(_PATIENCE_SECONDS)
    if message is None:
        log.info("no daemon has answered at %s yet; waiting for one", messages.url)
    while True:
        if counts := tally.take(time.monotonic()):
            log.info("not shown without --all: %s", printable(counts))
        if not (message := message or messages.receive(1.0)):
            continue
        if message.levels[0] == "status":
            _log_change(states, message.levels[-1], message.body)
        topic, body = "/".join(map(names.encode_level, message.levels)), message.body
        if any(names.matches(pattern, topic) for pattern in patterns):
            if as_json:
                yield message.payload().decode()
            elif not (message.is_alert and {"revision", "kind"} <= body.keys()):
                yield f"{topic}  {message.payload().decode()}"
            elif shown.includes(body):
                yield describe(body)
            else:
                tally.add(body, time.monotonic())
        message = None


def _log_change(states: dict[str, str], source: str, status: dict[str, Any]) -> None:
    online = status.get("status") == "online"
    state = f"online, {_INPUT.get(str(status.get('input')), 'working')}" if online else "offline"
    if isinstance(hook := status.get("webhook"), dict) and hook.get("state") == "failing":
        state += printable(f", and its webhook is failing: {hook.get('problem')}")
    if states.get(source) != state:
        if len(states) > 1000:
            states.clear()
        states[source] = state
        log.info("source %r is %s", source, state)
