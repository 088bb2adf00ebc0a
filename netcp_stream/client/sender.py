"""Sending packets and onsets to a daemon, directly over ZeroMQ or through an MQTT broker."""

from typing import Protocol, Self

from netcp_stream.onset import Input, Onset
from netcp_stream.packet import Packet
from netcp_stream.transports.endpoint import DEFAULT_INGEST, parse_endpoint
from netcp_stream.transports.security import (
    MqttSettings,
    ZeromqSettings,
    mqtt_from_environment,
    zeromq_from_environment,
)
from netcp_stream.wire.codec import encode
from netcp_stream.wire.topics import DEFAULT_NETWORK, topic_for


class _Outlet(Protocol):
    def send(self, topic: str, payload: bytes) -> None: ...
    def close(self) -> None: ...
    def abandon(self) -> None: ...


def _first_channel(item: Input) -> tuple[str, ...]:
    if isinstance(item, Packet):
        return tuple(item.channels[:1])
    return (item.channel,) if isinstance(item, Onset) else ()


class Sender:
    """Sends packets in order, and waits when the other side is slower. For one thread.

    Args:
        url: a daemon's ingest address, or a broker's.
        network: on MQTT, packets go under `netcp/<network>/data/`.
        timeout: raises InputError if the other side is absent for this many seconds, as it does if
            it is refused.
        mqtt, zeromq: credentials. By default they come from `NETCP_MQTT__*` and `NETCP_ZEROMQ__*`.

    >>> with ns.Sender("tcp://127.0.0.1:7550") as sender:
    ...     sender.send(ns.Onset("north", time_ns=1_700_000_000 * 10**9))
    ...     sender.send(ns.Clock(time_ns=1_700_000_001 * 10**9))
    """

    def __init__(
        self,
        url: str = DEFAULT_INGEST,
        *,
        network: str = DEFAULT_NETWORK,
        timeout: float = 10.0,
        mqtt: MqttSettings | None = None,
        zeromq: ZeromqSettings | None = None,
    ) -> None:
        endpoint = parse_endpoint(url)
        self._network = network
        self._closed = False
        self._outlet: _Outlet
        if endpoint.is_mqtt:
            from netcp_stream.client.mqtt import MqttSender

            self._outlet = MqttSender(endpoint, mqtt or mqtt_from_environment(), timeout)
        else:
            from netcp_stream.client.zeromq import ZeromqSender

            self._outlet = ZeromqSender(endpoint, zeromq or zeromq_from_environment(), timeout)

    def send(self, packet: Input) -> None:
        """Send a Packet, an Onset or a Clock. On MQTT it goes under `data/<its first channel>`."""
        payload = encode(packet)
        self._send(("data", *_first_channel(packet)), payload)

    def send_bytes(self, payload: bytes) -> None:
        """Send a payload that is already in one of the formats that the daemon reads."""
        self._send(("data",), payload)

    def _send(self, levels: tuple[str, ...], payload: bytes) -> None:
        if self._closed:
            raise ValueError("the sender is closed")
        self._outlet.send(topic_for(self._network, levels), payload)

    def close(self) -> None:
        """Wait until everything sent has left, then disconnect."""
        if not self._closed:
            self._closed = True
            self._outlet.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.close()
        elif not self._closed:
            self._closed = True
            self._outlet.abandon()
