"""The workers as the daemon sees them: packets in, digests out, in the order of the packets."""

import logging
import math
import os
import pickle
import subprocess
import sys
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import Any

from netcp_core.errors import InputError
from netcp_stream.daemon.pool.child import Flat, Reply
from netcp_stream.digest import Digest, Received, joined
from netcp_stream.engine import EngineSettings
from netcp_stream.engine.checkpoints import Saved
from netcp_stream.engine.shares import owner_of
from netcp_stream.engine.tally import Tally
from netcp_stream.packet import Packet
from netcp_stream.presets import Preset

log = logging.getLogger(__name__)

# In a round, at most. The hub works on one round while the workers have the next, so a batch
# should make several.
ROUND_CHANNELS = 256
RESTART_SECONDS = 30.0  # between a worker's restarts, each of which holds all the others up

_COMMAND = [sys.executable, "-P", "-c", "from netcp_stream.daemon.pool.child import main; main()"]
_HUBS_OWN = ("hops", "gaps", "no_position")  # counts that both keep


class Child:
    """One process. It has at most one request at a time, so neither pipe can block the other."""

    def __init__(self) -> None:
        # It finds its modules, plug-ins too, where this process does.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(
            _COMMAND, stdin=pipe, stdout=pipe, env=environment, start_new_session=True
        )
        self.is_loaded = False

    @property
    def is_alive(self) -> bool:
        return self.process.poll() is None

    def send(self, request: str, *arguments: object) -> None:
        """If it has died, `receive` will say so."""
        assert self.process.stdin
        with suppress(OSError, ValueError):  # The second is for a pipe that has been closed.
            pickle.dump((request, arguments), self.process.stdin, pickle.HIGHEST_PROTOCOL)
            self.process.stdin.flush()

    def receive(self) -> Reply | None:
        assert self.process.stdout
        try:
            reply: Reply = pickle.load(self.process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self.kill()
            return None
        return reply

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def close(self) -> None:
        self.kill()
        for pipe in filter(None, [self.process.stdin, self.process.stdout]):
            with suppress(OSError):
                pipe.close()


class Round:
    """Packets that hold no channel twice, so that no worker gets ahead of another."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self.shares: dict[int, list[Flat]] = defaultdict(list)  # by worker
        self.channels: dict[str, int] = {}  # with their workers, in order

    def has_room_for(self, packet: Packet) -> bool:
        channels = self.channels
        return len(channels) < ROUND_CHANNELS and channels.keys().isdisjoint(packet.channels)

    def add(self, packet: Packet) -> None:
        names, samples = packet.channels, packet.samples
        shared = packet.start_ns, packet.rate, samples.dtype.str
        if len(names) == 1:
            k = self.channels[names[0]] = owner_of(names[0], self._workers)
            self.shares[k].append((names, *shared, samples.tobytes()))
            return
        places = defaultdict(list)
        for place, name in enumerate(names):
            k = self.channels[name] = owner_of(name, self._workers)
            places[k].append(place)
        for k, own in places.items():
            self.shares[k].append((tuple(names[at] for at in own), *shared, samples[own].tobytes()))


class Workers:
    """For one thread. `last_saved` gives a worker's state in the last checkpoint, if it has one."""

    def __init__(self, count: int, tally: Tally, last_saved: Callable[[int], Saved | None]) -> None:
        self.count, self._tally, self._last_saved = count, tally, last_saved
        self.children: list[Child] = []
        self._restarted_at = [-math.inf] * count
        self._setup: tuple[EngineSettings, Preset] | None = None
        self._wanted: Collection[str] = ()
        self._round, self._sent = Round(count), Round(count)  # The workers have the second.
        self._ready: deque[Received] = deque()

    @property
    def is_loaded(self) -> bool:
        return self._setup is not None

    def open(self, settings: EngineSettings) -> None:
        """Returns once they have the kernels that these settings may need."""
        self.children = [Child() for _ in range(self.count)]
        for child in self.children:
            child.send("compile", settings)
        if None in [child.receive() for child in self.children]:
            raise InputError("a worker ended as it started; any cause is in the log above")

    def close(self) -> None:
        self._setup = None
        for child in self.children:
            child.close()

    def load(self, settings: EngineSettings, preset: Preset, saved: Sequence[Saved | None]) -> None:
        self._setup = settings, preset
        self._queue(self._ask("load", [(settings, preset, self._wanted, each) for each in saved]))
        for child in self.children:
            child.is_loaded = child.is_alive

    def want(self, names: Collection[str]) -> None:
        """The graph's channels, which no default leaves out."""
        self._wanted = names
        if self._setup:
            self._ask("want", [(names,)] * self.count)

    def snapshots(self) -> list[Saved | None]:
        assert self._setup
        states = self._ask("snapshot", [self._setup[:1]] * self.count)
        return [state or self._last_saved(k) for k, state in enumerate(states)]

    def flush(self) -> None:
        """Wait no longer for anything. The next call of `digests` gives what was waiting."""
        self._queue(self._ask("flush", [()] * self.count))

    def digests(self, items: Iterable[Received]) -> Iterator[Received]:
        """The items with digests in place of packets. What a caller leaves, the next call gives."""
        for item in items:
            if not isinstance(item, Packet):
                self._settle()
                self._ready.append(item)
            else:
                if not self._round.has_room_for(item):
                    self._send_round()
                self._round.add(item)
            while self._ready:
                yield self._ready.popleft()
        for finish in (self._send_round, self._collect):
            finish()
            while self._ready:
                yield self._ready.popleft()

    def revive(self) -> None:
        """Start again those that have died, from the last checkpoint."""
        for k, dead in enumerate(self.children):
            is_due = time.monotonic() > self._restarted_at[k] + RESTART_SECONDS
            if dead.is_alive or k in self._sent.shares or not (self._setup and is_due):
                continue
            log.error("worker %d ended with status %d; starting another", k, dead.process.wait())
            self._tally.counts["worker_restarts"] += 1
            self._restarted_at[k] = time.monotonic()
            child = self.children[k] = Child()
            dead.close()
            # If the last one died of its checkpoint, this one goes without.
            saved = self._last_saved(k) if dead.is_loaded else None
            child.send("load", *self._setup, self._wanted, saved)
            self._queue([self._receive(k)])
            child.is_loaded = child.is_alive

    def _send_round(self) -> None:
        self._collect()
        if self._round.shares:
            self.revive()
            self._sent, self._round = self._round, Round(self.count)
            for k, flats in self._sent.shares.items():
                self.children[k].send("feed", flats)

    def _collect(self) -> None:
        sent, self._sent = self._sent, Round(self.count)
        answers = {k: self._receive(k) for k in sent.shares}
        if None in answers.values():
            lost = [name for name, k in sent.channels.items() if answers[k] is None]
            self._tally.note("worker_died", lost[0], len(lost))
        self._queue(answers.values(), sent.channels)

    def _settle(self) -> None:
        self._send_round()
        self._collect()

    def _ask(self, request: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Each worker's answer to its own arguments, or None for one that has died."""
        self._settle()
        for child, own in zip(self.children, arguments, strict=True):
            child.send(request, *own)
        return list(map(self._receive, range(self.count)))

    def _receive(self, worker: int) -> Any:
        if (reply := self.children[worker].receive()) is None:
            return None
        for record in reply.records:
            logging.getLogger(record.name).handle(record)
        self._tally.counts.update({k: n for k, n in reply.counts.items() if k not in _HUBS_OWN})
        return reply.value

    def _queue(self, answers: Iterable[list[Digest] | None], order: Collection[str] = ()) -> None:
        """A long packet gives a digest for each hop. The workers' first go as one, and so on."""
        for turn in zip_longest(*filter(None, answers)):
            self._ready += [it for it in turn if it and it.left]
            if parts := [it for it in turn if it and not it.left]:
                self._ready.append(digest := joined(parts, order) if parts[1:] else parts[0])
                self._tally.counts["samples"] -= len(digest.readings)  # The hub counts them again.
