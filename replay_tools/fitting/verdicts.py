"""What a trial found, in plain words."""

from collections.abc import Sequence

from netcp_stream.graph.worth import Outcome, Worth
from netcp_stream.message import format_duration

_CONCLUSIONS: dict[Outcome, str] = {
    "success": "That is better than no edges at all",
    "no_gain": "That is not clearly better than no edges at all",
    "worse": "That is worse than the graph in use",
}


def too_few(cascades: int, unseen: int, to_learn: int, to_hold: int) -> str:
    if cascades < to_learn + to_hold:
        return (
            f"The data holds {_count(cascades, 'cascade')}, and it takes {to_learn + to_hold} to "
            "try a graph on some that it has not seen."
        )
    return (
        f"Of {_count(cascades, 'cascade')}, {unseen:,} came after the graph in use was fitted, "
        f"and it takes {to_hold} to compare it with a new one."
    )


def tried(outcome: Outcome, worth: Worth, rival: Worth | None, forgotten: int) -> str:
    sentences = [
        f"On {worth.cascades:,} recent cascades that were held out, the fit {_told(worth)}.",
        _missed(worth),
        _sized(worth),
        f"The graph in use {_told(rival)}." if rival else "",
        _CONCLUSIONS[outcome]
        + (", and no worse than the graph in use." if rival and outcome == "success" else "."),
        f"It did best without the oldest {_count(forgotten, 'cascade')}." if forgotten else "",
    ]
    return " ".join(filter(None, sentences))


def cut_short(stages: Sequence[str], unread: float) -> str:
    """What a budget left undone, or nothing."""
    others = [stage for stage in stages if stage != "reading"]
    sentences = [
        f"--budget left time to read only {1 - unread:.0%} of the data." if unread else "",
        f"--budget cut short the {', '.join(others)}, so another fit may differ." if others else "",
    ]
    return " ".join(filter(None, sentences))


def _told(worth: Worth) -> str:
    if not worth.warnings:
        return "raised no warning"
    raised = f"raised {_count(worth.warnings, 'warning')}"
    late = f"; {worth.late:,} came too late" if worth.late else ""
    if worth.lead is None or worth.error is None:
        return f"{raised}, and none came true{late}"
    return (
        f"{raised}, of which {worth.right / worth.warnings:.0%} came true, typically "
        f"{format_duration(worth.lead)} ahead and to within {format_duration(worth.error)}{late}"
    )


def _sized(worth: Worth) -> str:
    if worth.amplitude_error is None:
        return ""
    return (
        f"The amplitudes were typically within a factor of {10**worth.amplitude_error:.2f}, and "
        f"{worth.amplitude_coverage:.0%} were inside their intervals."
    )


def _missed(worth: Worth) -> str:
    if not worth.onsets:
        return ""
    lost = f", and {worth.lost:,} raised no change" if worth.lost else ""
    return f"Of their {_count(worth.onsets, 'onset')}, {worth.unwarned:,} came unwarned{lost}."


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
