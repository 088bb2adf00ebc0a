"""A broker that stops and starts, and a disk that fills and is freed, at random."""

import random
from collections import Counter
from contextlib import suppress
from pathlib import Path

from tests.support.broker import Broker

DISK_MEGABYTES = 64


class Troubles:
    """With `stir` for each round, the broker is down 15% of the time and the disk full a third."""

    def __init__(self, rng: random.Random, broker: Broker | None, disk: Path | None) -> None:
        self.counts: Counter[str] = Counter()
        self._rng, self._broker, self._ballast = rng, broker, disk and disk / "ballast"
        self._broker_down = self._disk_full = False

    def stir(self) -> None:
        if self._broker and self._rng.random() < (1 / 30 if self._broker_down else 1 / 170):
            self._switch_broker()
        if self._ballast and self._rng.random() < (1 / 100 if self._disk_full else 1 / 200):
            self._switch_disk()

    def note_kill(self) -> None:
        self.counts["kills with the broker down"] += self._broker_down
        self.counts["kills with the disk full"] += self._disk_full

    def end(self) -> None:
        if self._broker_down:
            self._switch_broker()
        if self._disk_full:
            self._switch_disk()

    def _switch_broker(self) -> None:
        assert self._broker
        (self._broker.start if self._broker_down else self._broker.stop)()
        self._broker_down = not self._broker_down
        self.counts["broker restarts"] += self._broker_down

    def _switch_disk(self) -> None:
        assert self._ballast
        if self._disk_full:
            self._ballast.unlink()
        else:
            with suppress(OSError), self._ballast.open("wb", buffering=0) as ballast:
                for _ in range(DISK_MEGABYTES):
                    ballast.write(bytes(2**20))
        self._disk_full = not self._disk_full
        self.counts["times the disk filled"] += self._disk_full
