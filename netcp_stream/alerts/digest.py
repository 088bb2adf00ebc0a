"""What a terminal shows by default: incidents and sensor faults, and a word on the rest."""

import math
from collections import Counter
from typing import NamedTuple

from netcp_stream.alerts.display import Alert, describe, is_headline

_HIGHLIGHTS = 20
_FIRST_TALLY_SECONDS = 3.0
_TALLY_SECONDS = 60.0


class Shown(NamedTuple):
    """What `--all` and `--revisions` ask for. The second implies the first."""

    all_kinds: bool = False
    revisions: bool = False

    def includes(self, body: Alert) -> bool:
        is_chosen = self.all_kinds or body["kind"] in ("incident", "health")
        return self.revisions or (is_chosen and is_headline(body))


class Highlights:
    """A recording's rarest events and changes, so that one with no incident shows something."""

    def __init__(self) -> None:
        self._standing: dict[str, Alert] = {}
        self._has_incident = False

    def add(self, body: Alert) -> None:
        self._has_incident |= body["kind"] == "incident"
        if body.get("retracted"):
            self._standing.pop(body["id"], None)
        elif body["kind"] in ("event", "change"):
            self._standing[body["id"]] = body
            if len(self._standing) > 100 * _HIGHLIGHTS:
                self._standing = {each["id"]: each for each in self._rarest(10 * _HIGHLIGHTS)}

    def lines(self) -> list[str]:
        if self._has_incident or not self._standing:
            return []
        shown = sorted(self._rarest(_HIGHLIGHTS), key=lambda body: body["time"])
        which = "The changes and events" if len(shown) == len(self._standing) else "The rarest"
        heading = f"Nothing was rare enough for an incident. {which}:"
        return [heading, *(describe({**body, "revision": 0}) for body in shown)]

    def _rarest(self, count: int) -> list[Alert]:
        def rarity(body: Alert) -> tuple[float, ...]:
            return body.get("return_period") or 0, body.get("stations", 0), body.get("size", 0)

        return sorted(self._standing.values(), key=rarity, reverse=True)[:count]


class Tally:
    """Counts the alerts that a live feed leaves out, so that it does not look dead."""

    def __init__(self) -> None:
        self._kinds: Counter[str] = Counter()
        self._told_at = self._due = -math.inf

    def add(self, body: Alert, now: float) -> None:
        if body["revision"] == 0:
            if not self._kinds:
                self._due = max(now + _FIRST_TALLY_SECONDS, self._told_at + _TALLY_SECONDS)
            self._kinds[str(body["kind"])] += 1

    def take(self, now: float) -> str | None:
        """The counts since the last time, at most once a minute."""
        if not self._kinds or now < self._due:
            return None
        counts, self._kinds, self._told_at = self._kinds, Counter(), now
        return ", ".join(f"{count:,} {kind}" for kind, count in counts.items())
