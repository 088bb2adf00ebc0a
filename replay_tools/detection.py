"""The daemon's engine, run over a recording."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Protocol

from netcp_core.errors import InputError
from netcp_stream.channels.sites import check_listed
from netcp_stream.detectors.registry import detector_of
from netcp_stream.engine import Engine, EngineSettings
from netcp_stream.graph.file import GraphFile
from netcp_stream.message import Message
from netcp_stream.onset import Input
from netcp_stream.packet import Packet
from netcp_stream.presets import Preset, choose_preset, get_preset
from replay_tools.feed import Feed
from replay_tools.onsets.table import OnsetTable

_BATCH = 256  # packets of one channel; the alerts are the same for any size, and larger is faster


class PacketSource(Protocol):
    def packets(self) -> Iterable[Input]: ...


def detect(
    recording: PacketSource, settings: EngineSettings | None = None, graph: GraphFile | None = None
) -> Iterator[Message]:
    """What a new daemon would publish if the recording were replayed to it, to the very end.

    Args:
        recording: a `Recording`, an `OnsetTable`, or a `Feed` of both.
        settings, graph: as for `Engine`.

    >>> table = rt.OnsetTable.of([ns.Onset("north", 10**9)])
    >>> next(message.levels for message in rt.detect(table) if message.is_alert)
    ('alerts', 'change', 'north')
    """
    if isinstance(recording, Feed | OnsetTable):
        settings = settings_for(Feed.of(recording), settings or EngineSettings(), graph)
    return run_engine(Engine(settings, graph), recording.packets())


def settings_for(feed: Feed, settings: EngineSettings, graph: GraphFile | None) -> EngineSettings:
    """With a table, the preset is chosen from all the data, and not from whatever comes first."""
    check_listed(feed.names, settings.positions)
    if not feed.onsets:
        return settings
    preset = graph.preset if graph else settings.preset
    if not isinstance(preset, Preset):
        if rates := feed.rates:
            name = preset or choose_preset(rates, rates.values(), feed.first_samples(rates))
            preset = get_preset(name, rates.values())
        else:
            preset = feed.onsets.preset(preset, say=True)
        settings = replace(settings, preset=preset)
    check_takes_onsets(settings.tuned(preset))
    return settings


def check_takes_onsets(preset: Preset) -> None:
    if not detector_of(preset).kind.takes_onsets:
        raise InputError(
            f"--onsets cannot be used with the {preset.conditioning.kind} detector, which models "
            "the samples themselves; choose another --preset"
        )


def run_engine(engine: Engine, packets: Iterable[Input]) -> Iterator[Message]:
    """The engine's messages, with alerts numbered as a new journal would number them."""
    seq = 0
    for message in _messages(engine, iter(packets)):
        if message.is_alert:
            seq += 1
            message = Message(message.levels, {**message.body, "seq": seq})
        yield message


def _messages(engine: Engine, packets: Iterator[Input]) -> Iterator[Message]:
    batch: list[tuple[Input, None]] = []
    size = 0
    for item in packets:
        batch.append((item, None))
        if (size := size + (len(item.channels) if isinstance(item, Packet) else 1)) >= _BATCH:
            yield from engine.feed_many(batch)
            batch, size = [], 0
    yield from engine.feed_many(batch)
    yield from engine.flush()
