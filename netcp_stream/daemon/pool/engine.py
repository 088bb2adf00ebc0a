"""An engine whose detectors are in worker processes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from netcp_core.errors import InputError
from netcp_stream.daemon.pool.workers import Workers
from netcp_stream.detectors.registry import detector_of
from netcp_stream.digest import Digest, Received
from netcp_stream.engine import Engine, EngineSettings, checkpoints, shares
from netcp_stream.engine.checkpoints import Saved
from netcp_stream.engine.forwarder import Forwarder
from netcp_stream.engine.stages import Running
from netcp_stream.engine.tally import Tally
from netcp_stream.message import Message
from netcp_stream.packet import Packet
from netcp_stream.presets import get_preset
from netcp_stream.snapshots import Arrays

if TYPE_CHECKING:
    from netcp_stream.graph.file import GraphFile


def check_finds_picks(settings: EngineSettings, graph: GraphFile | None) -> None:
    """Refuses a detector that would give its workers nothing to send."""
    named = graph.preset if graph else settings.preset or "seismic"
    preset = settings.tuned(get_preset(named) if isinstance(named, str) else named)
    if not detector_of(preset).kind.takes_onsets:
        name = preset.conditioning.kind
        raise InputError(f"the {name} detector finds no picks, so it cannot run with --workers")


class PooledEngine(Engine):
    """`open` starts `count` workers. `last_saved` reads the checkpoint, for one that has died."""

    def __init__(
        self, settings: EngineSettings, count: int, last_saved: Callable[[], Saved | None]
    ) -> None:
        super().__init__(settings)
        self._last_saved = last_saved
        self.workers = Workers(count, self._tally, self._saved_share)
        self._arrival_ns: int | None = None  # of the latest packet

    def open(self, graph: GraphFile | None = None) -> None:
        preset = graph.preset if graph else self.settings.preset
        self.workers.open(replace(self._forwarding, preset=preset))

    def close(self) -> None:
        self.workers.close()

    def feed_many(self, arrivals: Iterable[tuple[Received, int | None]]) -> list[Message]:
        return super().feed_many(self._unstamped(arrivals))

    def poll(self, now_ns: int) -> list[Message]:
        self.workers.revive()
        return super().poll(now_ns)

    def flush(self) -> list[Message]:
        if not self._stages and self._opening.samples:
            self._start(self._opening.choose())
        if self._stages:
            self.workers.flush()
        return self.feed_many(()) + super().flush()

    def set_graph(self, graph: GraphFile) -> list[Message]:
        check_finds_picks(self.settings, graph)
        messages = super().set_graph(graph)
        self.workers.want(graph.channels)
        return messages

    def snapshot(self) -> Saved:
        own = super().snapshot()
        return checkpoints.with_shares(own, self.workers.snapshots()) if self._stages else own

    @property
    def _forwarding(self) -> EngineSettings:
        return replace(self.settings, forwards=True)

    def _feed(self, stages: Running, items: Iterable[Received]) -> Iterator[Message]:
        if not self.workers.is_loaded:
            self.workers.load(self._forwarding, stages.untuned, [None] * self.workers.count)
        digests = self.workers.digests(items)
        stamped = ((it, self._arrival_ns if isinstance(it, Digest) else None) for it in digests)
        return stages.feed(self._checked(stamped))

    def _unstamped(
        self, arrivals: Iterable[tuple[Received, int | None]]
    ) -> Iterator[tuple[Received, int | None]]:
        """A channel has arrived only once its worker has passed it on, or else it is `silent`."""
        for item, self._arrival_ns in arrivals:
            yield item, None if isinstance(item, Packet) else self._arrival_ns

    def _restore(self, state: dict[str, Any], arrays: Arrays, settings: EngineSettings) -> None:
        check_finds_picks(settings, self.graph)
        saved = checkpoints.shares_in((state, arrays))
        if is_as_before := len(saved) == self.workers.count:
            state = checkpoints.without_shares(state)
        former = self._stages
        super()._restore(state, arrays, settings)
        if self._stages and self._stages is not former:
            saved = saved if is_as_before else self._share_out(self._stages)
            self.workers.load(self._forwarding, self._stages.untuned, saved)

    def _share_out(self, stages: Running) -> list[Saved | None]:
        """After another number of workers, or none, the restored engine has every detector."""
        check_finds_picks(replace(self.settings, preset=stages.untuned), None)
        settings, count = self._forwarding, self.workers.count
        forwarders = [Forwarder(stages.untuned, settings, Tally()) for _ in range(count)]
        shares.deal(stages.frontend, [each.frontend for each in forwarders])
        return [checkpoints.write(settings, each, copy=False) for each in forwarders]

    def _saved_share(self, worker: int) -> Saved | None:
        saved = checkpoints.shares_in(whole) if (whole := self._last_saved()) else []
        return saved[worker] if len(saved) == self.workers.count else None
