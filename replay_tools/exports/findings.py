"""What a stream of messages comes to, once every revision and restatement is in."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from netcp_core.errors import InputError
from netcp_stream.message import parse_time
from netcp_stream.packet import NS_PER_SECOND
from replay_tools.tick_table import TickTable

Alert = Mapping[str, Any]


class Findings:
    """`add` the body of each alert and `probabilities` message. Others are passed over.

    `ticks` keeps the change probabilities that are not zero, which is few of them.
    """

    def __init__(self) -> None:
        self.ticks, self.tick_ns = TickTable(width=1), 0
        self._latest: dict[str, Alert] = {}

    def add(self, body: Mapping[str, Any]) -> None:
        if "kind" in body:
            self._add_alert(body)
        elif "tick" in body and isinstance(body.get("channels"), Mapping):
            self._add_probabilities(body)

    def alerts(self, retracted: bool = False) -> list[Alert]:
        """Each alert's last revision, by time, with `first_issued`. Retracted ones if asked."""
        wanted = (each for each in self._latest.values() if retracted or not each.get("retracted"))
        return sorted(wanted, key=lambda alert: parse_time(alert["time"]))

    def _add_alert(self, body: Alert) -> None:
        held = self._latest.get(body["id"], body)
        # Files may be given in any order, or overlap.
        newer = body if body["revision"] >= held["revision"] else held
        issued = (each.get("first_issued") or each["issued"] for each in (held, body))
        self._latest[body["id"]] = {**newer, "first_issued": min(issued, key=parse_time)}

    def _add_probabilities(self, body: Mapping[str, Any]) -> None:
        tick_ns = round(body["tick"] * NS_PER_SECOND)
        if self.tick_ns not in (0, tick_ns):
            raise InputError(
                f"the probabilities have ticks of both {self.tick_ns / NS_PER_SECOND:g} s and "
                f"{body['tick']:g} s, which one table cannot hold; export them apart"
            )
        self.tick_ns = tick_ns
        for name, entry in body["channels"].items():
            first = (parse_time(entry["start"]) + tick_ns // 2) // tick_ns
            probability = np.asarray(entry["ticks"])
            self.ticks.write(name, first, probability, probability > 0)
