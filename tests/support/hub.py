"""Forwarders and their hub in one process, joined by the wire format."""

import numpy as np
import orjson

from netcp_stream import Engine, EngineSettings, Packet
from netcp_stream.channels.names import station_of
from netcp_stream.wire import Decoder
from tests.support.streams import Outcome


def shared_out(stream, parts=3):
    """Each item's forwarder, and the item. A packet of several stations is cut to suit."""
    stations = {}
    for item in stream:
        if not isinstance(item, Packet):
            yield 0, item
            continue
        owners = [
            stations.setdefault(station_of(it), len(stations)) % parts for it in item.channels
        ]
        for k in dict.fromkeys(owners):
            own = np.flatnonzero(np.equal(owners, k))
            names = tuple(item.channels[each] for each in own)
            yield k, Packet(names, item.start_ns, item.rate, item.samples[own])


def digests(stream, parts=3, **settings):
    """The forwarders' payloads, in the order made."""
    settings = {"preset": "seismic", "forwards": True, **settings}
    engines = [Engine(EngineSettings(source=f"part-{k}", **settings)) for k in range(parts)]
    counts = [0] * parts

    def numbered(k, messages):
        for message in messages:
            counts[k] += 1
            yield orjson.dumps(message.body | {"journal": "j", "seq": counts[k]})

    for k, item in shared_out(stream, parts):
        yield from numbered(k, engines[k].feed(item))
    for k, engine in enumerate(engines):
        yield from numbered(k, engine.flush())


def run_hub(payloads, graph=None, decoder=None, **settings):
    engine, decoder, messages = Engine(EngineSettings(**settings), graph), decoder or Decoder(), []
    for payload in payloads:
        messages += engine.feed_many((each, None) for each in decoder.decode(payload, arrival_ns=0))
    return Outcome(engine, messages + engine.flush())
