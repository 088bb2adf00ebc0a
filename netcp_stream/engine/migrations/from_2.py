"""From format 2, of version 0.2, in which each maker of alerts kept their bodies itself, an onset
had several forms, and the channels of onsets had a clock of their own."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from netcp_stream.alerts.kinds import in_nanoseconds
from netcp_stream.engine.health import Condition
from netcp_stream.engine.migrations import detectors_from_2, routes_from_2
from netcp_stream.message import parse_time
from netcp_stream.pick import strength_of
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Arrays

State = dict[str, Any]

_MOVED = {
    "frontend.samples.quorum.": "frontend.quorum.",
    "frontend.samples.health.": "frontend.health.",
    "frontend.samples.detector.": "frontend.samples.detections.main.detector.",
    "frontend.samples.components.": "frontend.samples.detections.main.components.",
    "analysis.network.routes.following.memory.atlas": "analysis.associators.routes.saved.table",
    "analysis.network.routes.following.memory.": "analysis.associators.routes.saved.",
}


def migrate(state: State, arrays: Arrays) -> tuple[State, Arrays]:
    if "preset" not in state:  # It was made before a preset was chosen.
        return state, arrays
    arrays = detectors_from_2.renamed(state, routes_from_2.renamed(arrays))
    arrays = detectors_from_2.widened(state, arrays)
    arrays = {_moved(name): array for name, array in arrays.items()}
    frontend, analysis = state["parts"]["frontend"], state["parts"]["analysis"]
    preset = Preset.model_validate(state["preset"])
    parts = {"frontend": _frontend(frontend, arrays), "analysis": _analysis(analysis, preset)}
    arrays["analysis.sends_onsets"] = arrays["frontend.roster.sends_onsets"]
    bodies = [*frontend["samples"]["health"]["open"].values(), *_bodies(analysis)]
    parts["analysis"]["ledger"] = _ledger(bodies, analysis["time_ns"])
    return state | {"parts": parts}, arrays


def _moved(name: str) -> str:
    old = next((old for old in _MOVED if name.startswith(old)), "")
    return _MOVED.get(old, "") + name.removeprefix(old)


def _frontend(old: State, arrays: Arrays) -> State:
    roster, samples, onsets = old["roster"], old["samples"], old.get("onsets", {})
    picked, rows = roster.get("picked", []), len(roster["names"])
    arrays["frontend.roster.sends_onsets"] = np.isin(np.arange(rows), picked)
    arrays["frontend.health.conditions"] = conditions = np.zeros(rows, np.int64)
    for row, body in samples["health"]["open"].items():
        conditions[int(row)] = Condition[body["condition"]]
    quorum, now_ns = dict(samples["quorum"]), onsets.get("clock", {}).get("now_ns")
    if quorum["time_ns"] is None:
        quorum |= {"time_ns": now_ns, "pace_ns": onsets.get("pace_ns", 0)}
    evidence = onsets.get("evidence", {"findings": {}, "latest_ns": {}})
    # An onset that was dated no later than its channel's last was taken for a repeat.
    feed = {
        "evidence": {"findings": evidence["findings"]},
        "sources": {row: {"heard_ns": now_ns, "count": 0} for row in picked},
        "hopped_ns": onsets.get("hopped_ns"),
    }
    main = {key: samples[key] for key in ("detector", "components") if key in samples}
    samples = samples | {"detections": {"main": main}}
    return {"roster": roster, "quorum": quorum, "health": {}, "samples": samples, "onsets": feed}


def _analysis(old: State, preset: Preset) -> State:
    network, names, spikes = old["network"], old["names"], old["spikes"]
    routes, told = network.get("routes", {}), {int(k): ns for k, ns in spikes["told"].items()}
    recent = {
        name: {key: _pick(seen) for key, seen in held.items()}
        for name, held in network["recent"]["by_channel"].items()
    }
    published = {
        row: [_published(change) for change in changes]
        for row, changes in old["changes"]["published"].items()
    }
    unpublished = {
        row: it for row, it in spikes["latest"].items() if told.get(int(row)) != _time_of(it)
    }
    glitches, clusters = _events(network["events"], recent, names)
    awaited = {name: _awaited(it, "edges") for name, it in network["warnings"]["open"].items()} | {
        name: _awaited(it, f"route {it['cascade']}")
        for name, it in routes.get("warnings", {}).get("open", {}).items()
    }
    instant_ns = max(round(preset.network.same_instant * 1e9), 1)
    slots: dict[int, State] = {}
    for pick in (
        pick for held in recent.values() for pick in held.values() if not pick["retracted"]
    ):
        slots.setdefault(pick["time_ns"] // instant_ns, {})[pick["id"]] = pick
    associators = {
        "glitches": {"glitches": glitches, "slots": slots},
        "routes": _routes(routes) if routes else {},
        "edges": {"recent": recent},
        "coincidence": clusters,
        "waiting": {k: _pick(it) for k, it in routes.get("events", {}).get("waiting", {}).items()},
        "aged_ns": network["tidied_ns"],
    }
    claims = {key: body["id"] for key, body in network["claims"]["bodies"].items()}
    return old | {
        "proposer": {"picks": old["proposer"].get("findings", {})},
        "changes": {"published": published, "spikes": unpublished},
        "associators": associators,
        "warnings": {"awaited": awaited, "claims": claims},
    }


def _routes(old: State) -> State:
    following = old["following"]
    # With no members, each event is described again at the first look, which is due at once.
    return {
        "picks": {number: _pick(seen) for number, seen in following["seen"].items()},
        "events": {number: {} for number in old["events"]["open"]},
        "delays": following["delays"],
        "chances": old["chances"],
        "grounds": old["lifts"]["grounds"],
        "hazards": old["lifts"]["spans"],
    }


def _events(old: State, recent: State, names: list[str]) -> tuple[State, State]:
    """The glitches, and the coincidence associator. Their cascades take over the open events."""
    known = {key: pick for held in recent.values() for key, pick in held.items()}
    rows = {name: row for row, name in enumerate(names)}
    picks = {
        key: known.get(key) or _bare(it, rows.get(it["channel"], 0))
        for key, it in old["sightings"].items()
    }
    glitches, clusters, placed = {}, list[State](), set[str]()
    for event in (event for events in old["open"].values() for event in events):
        members = {station: picks[it["id"]] for station, it in event["members"].items()}
        held = [each for each in event["change_ids"] if each in picks]
        placed.update(held)
        if (time_ns := event["glitch_ns"]) is not None:
            glitches[time_ns] = {each: picks.pop(each) for each in held}
        else:
            key = f"cluster {len(clusters)}"
            clusters.append(
                event | {"key": key, "members": members, "ids": held, "edits": len(held)}
            )
    pools = {int(k): {"rates": it, "picks": [], "counted": {}} for k, it in old["rates"].items()}
    for key, it in sorted(old["sightings"].items(), key=lambda pair: pair[1]["time_ns"]):
        if key not in placed:
            pool = pools[old["regions"].get(it["station"], 0)]
            pool["picks"].append(picks[key])
            pool["counted"] |= {key: None} if it["counted"] else {}
    roots = {key: it["root"] for key, it in old["sightings"].items() if it["root"] != key}
    state = {"pools": pools, "clusters": clusters, "picks": picks, "roots": roots}
    return glitches, state | {"regions": old["regions"], "watched": old["watched"]}


def _bodies(analysis: State) -> Iterator[State]:
    network, routes = analysis["network"], analysis["network"].get("routes")
    holders = [
        *(change for changes in analysis["changes"]["published"].values() for change in changes),
        *network["warnings"]["open"].values(),
        *(event for events in network["events"]["open"].values() for event in events),
        *(routes["warnings"]["open"].values() if routes else ()),
        *(it["event"] for it in (routes["events"]["open"].values() if routes else ())),
    ]
    yield from (holder["body"] for holder in holders if holder["body"])
    yield from network["claims"]["bodies"].values()


def _ledger(bodies: Iterable[State], now_ns: int | None) -> State:
    ledger: State = {"open": {}, "others": {}, "now_ns": now_ns}
    for body in map(in_nanoseconds, bodies):
        renewed_ns = None if body["kind"] == "health" else now_ns or body["issued"]
        place = "open" if body.get("status") == "open" else "others"
        ledger[place][body["id"]] = {"body": body, "renewed_ns": renewed_ns}
    return ledger


def _awaited(pending: State, cascade: str) -> State:
    fields = {"warning_id": pending["body"]["id"], "row": pending["row"], "cascade": cascade}
    return fields | {"change_id": pending.get("change_id")}


def _published(change: State) -> State:
    body = change["body"]
    delay_ns = parse_time(body["issued"]) - change["time_ns"]
    return _pick({"retracted": False} | body | change | {"delay_ns": delay_ns})


def _pick(seen: State) -> State:
    """From a change as the alerts across channels saw it. Version 0.1 had only its times."""
    what, size = seen.get("what", "spike" if seen.get("void") else "power"), seen.get("size", 1.0)
    is_signed = what in ("level", "slope") and seen.get("direction") == "down"
    same = {key: seen[key] for key in _AS_THEY_WERE if key in seen}
    return same | {
        "low_ns": parse_time(seen["time_low"]),
        "high_ns": parse_time(seen["time_high"]),
        "strength": strength_of(seen.get("unaided")),
        "what": what,
        "size": -size if is_signed else size,
        "known_ns": seen["time_ns"] + seen.get("delay_ns", 0),
    }


_AS_THEY_WERE = (
    "id",
    "row",
    "channel",
    "time_ns",
    "retracted",
    "revision",
    "shift",
    "phase",
    "amplitude",
)


def _bare(member: State, row: int) -> State:
    """From a member of an event whose change had left the window."""
    times = dict.fromkeys(("time_ns", "low_ns", "high_ns"), member["time_ns"])
    named = {"id": member["id"], "channel": member["channel"], "phase": member.get("phase")}
    what = "pulse" if member.get("brief") else "onset"
    return times | named | {"row": row, "strength": strength_of(None), "what": what}


def _time_of(spike: Any) -> int:
    """The migration from format 1 gives picks, and a file gives their fields."""
    return int(spike["time_ns"] if isinstance(spike, dict) else spike.time_ns)
