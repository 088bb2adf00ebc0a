"""Makes one incident of those that replicas raise under one `key`."""

from netcp_stream.client.sequence import Body

MAX_KEYS = 10_000


class IncidentMerger:
    """An incident keeps the `id` that came first, and ends once, whichever replica goes on."""

    def __init__(self) -> None:
        self._told: dict[str, tuple[Body, int]] = {}  # with the furthest any replica has got

    def merged(self, alert: Body) -> Body | None:
        """What to pass on, or None if another replica has said as much."""
        if alert.get("kind") != "incident" or "key" not in alert:
            return alert
        key, furthest = alert["key"], alert["revision"]
        if key in self._told:
            told, before = self._told[key]
            # One that has restarted counts its revisions from further back.
            is_worse = (told["severity"], alert["severity"]) == ("warning", "critical")
            is_news = furthest > before or is_worse or alert["status"] != "open"
            if told["status"] != "open" or not is_news:
                return None
            alert = alert | {"id": told["id"], "revision": told["revision"] + 1}
            furthest = max(furthest, before)
        elif len(self._told) >= MAX_KEYS:
            del self._told[next(iter(self._told))]
        self._told[key] = alert, furthest
        return alert
