"""Makes one incident of those that replicas raise for one occurrence."""

import math
from dataclasses import dataclass
from itertools import islice

from netcp_stream.client.sequence import Body
from netcp_stream.incidents.likeness import Outline, distance, outline

MAX_KEYS = 10_000
_COMPARED = 1000  # A new incident is compared with the latest so many.


@dataclass(slots=True)
class _Merged:
    told: Body
    outline: Outline
    furthest: int  # the highest revision of any replica's
    sources: set[str]


class IncidentMerger:
    """An incident keeps the `id` and `key` that came first, and ends once, whichever goes on."""

    def __init__(self) -> None:
        self._merged: dict[tuple[str, str], _Merged] = {}  # by each replica's source and key

    def merged(self, alert: Body) -> Body | None:
        """What to pass on, or None if another replica has said as much."""
        if alert.get("kind") != "incident" or "key" not in alert:
            return alert
        name, own = (alert["source"], alert["key"]), outline(alert)
        known = self._merged.get(name) or self._counterpart(alert["source"], own)
        is_over = known and known.told["status"] != "open"
        if not known or (is_over and _outlasts(alert, known.told)):
            self._keep(name, _Merged(alert, own, alert["revision"], set()))
            return alert
        self._keep(name, known)
        told = known.told
        # One that has restarted counts its revisions from further back.
        is_news = alert["revision"] > known.furthest or _is_worse(alert, told)
        if is_over or not (is_news or alert["status"] != "open"):
            return None
        known.furthest = max(known.furthest, alert["revision"])
        known.told = alert | {
            "id": told["id"],
            "key": told["key"],
            "revision": told["revision"] + 1,
        }
        known.outline = outline(known.told)
        return known.told

    def _counterpart(self, source: str, own: Outline) -> _Merged | None:
        latest = islice(reversed(self._merged.values()), _COMPARED)
        free = [(distance(own, it.outline), it) for it in latest if source not in it.sources]
        gap, nearest = min(free, key=lambda pair: pair[0], default=(math.inf, None))
        return nearest if gap < math.inf else None

    def _keep(self, name: tuple[str, str], merged: _Merged) -> None:
        merged.sources.add(name[0])
        self._merged[name] = merged
        if len(self._merged) > MAX_KEYS:
            del self._merged[next(iter(self._merged))]


def _outlasts(alert: Body, ended: Body) -> bool:
    """Whether one replica has news of a fault that another took to be over."""
    is_news = alert["issued"] > ended["issued"] or _is_worse(alert, ended)
    return bool(alert["status"] == "open" and is_news)


def _is_worse(alert: Body, told: Body) -> bool:
    return (told["severity"], alert["severity"]) == ("warning", "critical")
