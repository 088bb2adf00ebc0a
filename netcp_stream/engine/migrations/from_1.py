"""Version 1, of NetCP 0.1, in which each part had a layout of its own, some by position."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from netcp_stream.detectors.registry import with_detector
from netcp_stream.engine.migrations import detectors_from_1
from netcp_stream.pick import Pick
from netcp_stream.presets import PRESET_NAMES, Preset
from netcp_stream.snapshots import Arrays

State = dict[str, Any]

# Each prefix of an array's name, and what it becomes. The first that fits applies.
_ARRAYS = [
    ("frontend.samples", ["samples"]),
    ("frontend.heads", ["frontend.samples.heads_ns", "analysis.heads_ns"]),
    ("frontend.bursts", ["frontend.samples.bursts_ns"]),
    ("frontend.quality", ["frontend.samples.quality.state"]),
    ("frontend.quorum.", ["frontend.samples.quorum."]),
    ("frontend.conditioner.", ["frontend.samples.detector.table."]),
    ("analysis.published", ["analysis.probabilities.ticks"]),
    ("", [""]),
]
_TABLE = "frontend.samples.detector.table."


def migrate(old: State, old_arrays: Arrays) -> tuple[State, Arrays]:
    state = {"source": old["settings"][0]}
    if "opening" in old:
        packets = [
            {"channels": names, "start_ns": start_ns, "rate": rate}
            | {"samples": _samples(place, len(names))}
            for names, start_ns, rate, place in old["opening"]
        ]
        parts = {"packets": packets, "clock": None}
        return state | {"parts": parts}, {"samples": old_arrays["opening"]}
    arrays = dict(_renamed(old_arrays))
    frontend, analysis = old["frontend"], old["analysis"]
    rows = {n: row for row, n in enumerate(frontend["names"]) if n not in frontend["retired"]}
    detector, spikes = _detector(arrays)
    preset = with_detector(Preset.model_validate(old["preset"]))
    if preset.conditioning.kind == "level":
        arrays[_TABLE + "channel"] = detectors_from_1.level_channels(
            arrays[_TABLE + "channel"], preset
        )
    elif preset.conditioning.kind == "power":
        arrays |= _power_table(preset, detector["rates"], frontend["timelines"], arrays)
    samples = _sample_feed(frontend, rows) | {"detector": detector}
    samples["health"] = {"open": dict(analysis["health"]["open"])}
    arrays["frontend.samples.health.on_time_ns"] = np.array(analysis["health"]["on_time_ns"], "i8")
    arrays["analysis.changes.heads"] = heads = arrays["analysis.window.head"].copy()
    for row, head in analysis["detector"]["heads"]:
        heads[row] = head
    arrays["frontend.samples.quorum.progress_ns"] = arrays["frontend.samples.quorum.heard_ns"]
    state["parts"] = {
        "frontend": {"roster": {"names": frontend["names"], "rows": rows}, "samples": samples},
        "analysis": _analysis(analysis, spikes)
        | {key: samples["quorum"][key] for key in ("time_ns", "step_ns")}
        | {"names": frontend["names"], "graph": {"rows": rows}}
        | {"proposer": detector.get("evidence", {})},
    }
    return state | _presets(preset), arrays


def _presets(tuned: Preset) -> State:
    """It held the preset with the user's settings, and did not say which those were."""
    usual = {"sensitivity": 1.0, "min_duration": 4.0 if tuned.name == "eeg" else 0.0}
    untuned = tuned.replace(**usual) if tuned.name in PRESET_NAMES else tuned
    return {
        "preset": untuned.model_dump(mode="json"),
        "detector": tuned.model_dump(mode="json", include={"conditioning", "min_duration"}),
    }


def _renamed(arrays: Arrays) -> Iterable[tuple[str, Any]]:
    for name, array in arrays.items():
        old, news = next(pair for pair in _ARRAYS if name.startswith(pair[0]))
        yield from ((new + name.removeprefix(old), array) for new in news)


def _detector(arrays: Arrays) -> tuple[State, dict[int, Pick]]:
    """The detector's state, and each row's last spike. Its arrays are changed in place."""
    if (recent := arrays.pop(_TABLE + "recent", None)) is not None:
        arrays[_TABLE + "last_statistics"] = recent[:, -1]
        return {}, {}
    findings: dict[int, list[Pick]] = {}
    spikes = {}
    for finding in Pick.from_records(arrays.pop(_TABLE + "onsets")):
        if finding.what == "spike":
            spikes[finding.row] = finding
        else:
            findings.setdefault(finding.row, []).append(finding)
    rates = dict(enumerate(arrays[_TABLE + "channel"]["rate"].tolist()))
    return {"evidence": {"findings": findings}, "rates": rates}, spikes


def _power_table(
    preset: Preset, rates: dict[int, float], timelines: list[State], arrays: Arrays
) -> Arrays:
    ends_ns = arrays["frontend.samples.heads_ns"].tolist()
    latest = {
        row: (arrays["samples"][slice(*timeline["values"])], ends_ns[row])
        for row, timeline in enumerate(timelines)
    }
    table = detectors_from_1.power_table(preset, rates, latest)
    return {_TABLE + name: array for name, array in table.items()}


def _sample_feed(old: State, rows: dict[str, int]) -> State:
    delivered, full, expected = old["hops"]
    return {
        "timelines": {row: _timeline(name, old["timelines"][row]) for name, row in rows.items()},
        "quorum": _named("size time_ns pace_ns step_ns voters", old["quorum"]),
        "quality": {
            "rows": [row for row, _ in old["unmeasured"]],
            "runs": [_samples(place) for _, place in old["unmeasured"]],
            "lengths": [_samples(place)["shape"][0] for _, place in old["unmeasured"]],
        },
        "hops": {"delivered_ns": dict(delivered), "full": full, "expected": expected},
        "round": old["round"],
        "expired_at": old["expired_at"],
    }


def _timeline(name: str, old: State) -> State:
    def chunks(runs: list[list[Any]]) -> list[State]:
        return [_named("start_ns end_ns rate samples", [*r[:3], _samples(r[3])]) for r in runs]

    timeline = _named("rate next_ns span_ns last_ns jitter_ns idle_from doubt", old["numbers"])
    return timeline | {
        "name": name,
        "doubt": _named("began_ns network_ns", timeline["doubt"]),
        "history": {"values": _samples(old["values"]), "spans": old["spans"]},
        "ahead": chunks(old["ahead"]),
        "behind": chunks(old["behind"]),
    }


def _analysis(old: State, spikes: dict[int, Pick]) -> State:
    published: dict[int, list[State]] = {}
    for change in old["detector"]["published"]:
        fields = _named("row time_ns first_tick last_tick body", change)
        published.setdefault(fields["row"], []).append(fields)
    return {
        "changes": {"published": published},
        "spikes": {"latest": spikes, "told": dict(old["spikes"])},
        "network": _network(old["network"]),
        "urgent": old["urgent"],
        "passes": old["passes"],
    }


def _network(old: State) -> State:
    recent: dict[str, State] = {}
    for seen in old["recent"]:
        recent.setdefault(seen["channel"], {})[seen["id"]] = seen
    warnings = {pending["body"]["channel"]: pending for pending in old["warnings"]}
    return {
        "now_ns": old["now_ns"],
        "tidied_ns": old["tidied_ns"],
        "recent": {"by_channel": recent},
        "glitches": {"times": old["glitches"]},
        "claims": {"bodies": old["claims"]},
        "warnings": {"open": warnings, "answered": old["answered"]},
        "events": _events(old["events"]),
    }


def _events(old: State) -> State:
    sightings = {sighting["id"]: sighting for sighting in old["onsets"]}
    cascades: dict[int, list[State]] = {}
    for number, cascade in enumerate(old["cascades"]):
        members = {sightings[key]["station"]: sightings[key] for key in cascade["members"]}
        held = [key for key, home in old["homes"].items() if home == number]
        cascades.setdefault(cascade["region"], []).append(
            cascade | {"members": members, "change_ids": held}
        )
    return {
        "regions": old["regions"],
        "watched": old["watched"],
        "rates": dict(old["rates"]),
        "sightings": sightings,
        "open": cascades,
    }


def _named(names: str, values: Sequence[Any]) -> State:
    return dict(zip(names.split(), values, strict=True))


def _samples(place: Sequence[int], *rows: int) -> State:
    first, end = place
    return {"at": first, "shape": [*rows, (end - first) // (rows[0] if rows else 1)]}
