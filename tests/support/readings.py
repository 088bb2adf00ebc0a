"""Plays timed messages into a decoder, as the daemon would, and gathers what comes out."""

import json
from collections import defaultdict
from dataclasses import dataclass, field

from netcp_stream.wire import Decoder, SensorSettings

EPOCH = 1_700_000_000


@dataclass
class Channel:
    times: list = field(default_factory=list)  # seconds from EPOCH
    values: list = field(default_factory=list)
    rates: set = field(default_factory=set)


@dataclass
class Outage:
    seconds: int


def gather(packets):
    channels = defaultdict(Channel)
    for packet in packets:
        start = (packet.start_ns - EPOCH * 10**9) / 1e9
        for name, row in zip(packet.channels, packet.samples, strict=True):
            channels[name].times += [round(start + k / packet.rate, 6) for k in range(len(row))]
            channels[name].values += row.tolist()
            channels[name].rates.add(packet.rate)
    return dict(channels)


def nanoseconds(second):
    return EPOCH * 10**9 + round(second * 1e9)


def play(messages, stamped=True, until=None, decoder=None, **settings):
    """`messages` are (second, document) on the topic `t`, or (second, payload, topic).

    With `until`, the decoder is polled each second up to then. The body `Outage(seconds)` loses
    the broker for so long.
    """
    decoder, packets, polled = decoder or Decoder(sensors=SensorSettings(**settings)), [], None
    for second, body, *topic in [*messages, (until, None)]:
        if until is not None:
            polled = int(second) if polled is None else polled
            while polled < second:
                packets += decoder.poll(nanoseconds(polled))
                polled += 1
        if isinstance(body, Outage):
            decoder.interrupt()
            polled = second + body.seconds
            continue
        if isinstance(body, dict):
            body = json.dumps(body | ({"ts": EPOCH + second} if stamped else {})).encode()
        if body is not None:
            packets += decoder.decode(body, *(topic or ["t"]), arrival_ns=nanoseconds(second))
    return gather(packets)
