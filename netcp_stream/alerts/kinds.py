"""What the ledger needs to know of each kind of alert. Times are nanoseconds.

A new kind is one more class here: when it is worth a revision, how it ends if nothing renews it,
and how it is recognised when it is raised again after a crash.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from netcp_stream.message import parse_time
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import Preset

Body = dict[str, Any]

OUTCOMES = ("confirmed", "late", "unattributed", "expired", "unobserved", "retracted")
# These fields are nanoseconds in the ledger, and ISO 8601 once published.
TIMES = ("time", "issued", "time_low", "time_high", "leader_time", "first_issued")
_OF_THE_JOURNAL = ("seq", "journal", "durable")


def in_nanoseconds(alert: Mapping[str, Any]) -> Body:
    """A published alert as the ledger holds it."""
    fields = ((key, value) for key, value in alert.items() if key not in _OF_THE_JOURNAL)
    return {key: parse_time(value) if key in TIMES else value for key, value in fields}


@dataclass(frozen=True)
class RevisionRules:
    """How far something must move before it could change what someone does."""

    # Sweeps are noisy, so a change's probability must move this much further at each revision.
    change_probability: float = 0.3
    change_ticks: int = 2  # An onset is not timed better than this.
    size_factor: float = 4.0
    amplitude_factor: float = 1.3  # Routes forecast from amplitudes, which grow after an onset.
    link_probability: float = 0.3
    # A warning that fades ends soon after, so a fall must be larger than a rise.
    warning_rise: float = 0.12
    warning_fall: float = 0.4
    warning_time: float = 0.06  # of the horizon
    warning_growth: float = (
        2.0  # of the amplitude that it expects. A fall must be the square of it.
    )
    most_warning_revisions: int = 7  # before its end, so that alerts grow linearly with channels
    # With less than this left nobody can act, and the change itself is about to be told. Where
    # cascades are quicker than that, it is this share of the time since the cascade began.
    seconds_to_act: float = 1.0
    share_to_act: float = 0.5
    event_growth: float = 0.5  # of its stations; a revision lists them all
    magnitude: float = 0.5  # which is about three times the shaking
    # An event's first few revisions go out at once, and each later one waits twice as long as the
    # last. Those past `routine` are kept for a rising magnitude, and the last for its end.
    prompt_event_revisions: int = 4
    routine_event_revisions: int = 10
    most_event_revisions: int = 15
    greatest_magnitude: int = 8  # One revision is kept for each whole number up to this.
    likely: float = 0.5  # An exceedance that becomes likelier than not is always news.
    excess_growth: float = 2.0  # of how far a peak is past its threshold
    least_quiet: float = 10.0  # seconds before an exceedance ends: shaking has shorter lulls
    # A person reads each revision of an incident, so only the first few may come promptly. Other
    # suspects stop doing so sooner, which leaves room for worse news.
    prompt_for_worse: int = 3
    prompt_for_suspects: int = 2
    seconds_for_worse: float = 5.0  # since the last revision
    seconds_for_suspects: float = 15.0
    seconds_later: float = 300.0  # or a dozen ticks
    incident_magnitude: float = 0.5  # A rise of twice this is always prompt.
    # One more revision is kept for a magnitude that has moved this far either way. It waits until
    # a large earthquake's has stopped growing.
    settled_magnitude: float = 0.25
    seconds_to_settle: float = 30.0
    seconds_for_returns: float = 3000.0  # Waits double up to this, so hourly returns are told.
    incident_period_factor: float = 10.0
    leading_suspects: int = 3


RULES = RevisionRules()


class Kind:
    """The defaults suit an alert about one instant, which has no status and so nothing to end."""

    ending: ClassVar[Body] = {}  # the last revision's fields, if its lease runs out
    lasts: ClassVar[bool] = False  # whether it stays open with no renewal, once stated in this run

    def __init__(self, preset: Preset) -> None:
        self._preset = preset
        self._gap_ns = preset.ticks(preset.min_gap) * preset.tick_ns
        self._settle_ns = round(preset.network.settle * NS_PER_SECOND)
        # Late data can revise it for a window, and is itself up to a window late.
        self.lease_ns = self.memory_ns = round(2 * preset.window * NS_PER_SECOND)

    def is_news(self, told: Body, fields: Body, issued_ns: int) -> bool:
        return False

    def is_worth_holding(self, told: Body, fields: Body) -> bool:
        """Whether what is no news is to be published if nothing follows it for a while."""
        return False

    def tells_apart(self, fields: Body, issued_ns: int) -> Any:
        """Whatever, beside its channel and time, goes into its id."""
        return None

    def subjects(self, fields: Body) -> Iterable[str]:
        """Two statements of one occurrence share at least one of these."""
        return [fields["channel"]]

    def is_same(self, told: Body, fields: Body, issued_ns: int) -> bool:
        return bool(abs(told["time"] - fields["time"]) < self._gap_ns)

    def is_surely_same(self, told: Body, fields: Body) -> bool:
        """Of two that are alike, whether they are one even if this run has raised the first."""
        return True


class Change(Kind):
    def is_news(self, told: Body, fields: Body, issued_ns: int) -> bool:
        sizes, amplitudes = ([each.get(key, 0) for each in (told, fields)] for key in _MEASURES)
        least_move = RULES.change_probability * (1 + told["revision"])
        return bool(
            abs(fields["probability"] - told["probability"]) > least_move
            or abs(fields["time"] - told["time"]) > RULES.change_ticks * self._preset.tick_ns
            or fields["what"] != told["what"]
            or fields.get("clipped", False) > told.get("clipped", False)
            or max(sizes) > RULES.size_factor * min(sizes)
            or abs(amplitudes[1]) > RULES.amplitude_factor * abs(amplitudes[0])
        )


_MEASURES = ("size", "amplitude")


class LeadLag(Kind):
    def is_news(self, told: Body, fields: Body, issued_ns: int) -> bool:
        """Leaders that saw one front share the credit, so which is ahead can be mere noise."""
        gain = fields["probability"] - told["probability"]
        if fields["leader"] != told["leader"]:
            return bool(gain > RULES.link_probability)
        is_moved = abs(fields["lag"] - told["lag"]) > RULES.change_ticks * self._preset.tick
        is_named = fields["leader_change_id"] != told["leader_change_id"]
        return bool(abs(gain) > RULES.link_probability or is_moved or is_named)


class Warning(Kind):
    ending: ClassVar[Body] = {"status": "expired", "outcome": "unobserved", "change_id": None}

    def __init__(self, preset: Preset) -> None:
        super().__init__(preset)
        self.lease_ns = self._settle_ns + round(preset.min_duration * NS_PER_SECOND)

    def is_news(self, told: Body, fields: Body, issued_ns: int) -> bool:
        moved = abs(fields["time"] - told["time"]) / NS_PER_SECOND / fields["horizon"]
        rise = fields["probability"] - told["probability"]
        was, now = told.get("amplitude", 0), fields.get("amplitude", 0)
        is_resized = now and not was / RULES.warning_growth**2 < now < was * RULES.warning_growth
        is_changed = not -RULES.warning_fall < rise < RULES.warning_rise
        return bool(
            (moved > RULES.warning_time or is_changed or is_resized)
            and told["revision"] < RULES.most_warning_revisions
            and leaves_time_to_act(fields["time"], fields["leader_time"], issued_ns)
        )

    def is_same(self, told: Body, fields: Body, issued_ns: int) -> bool:
        """The time expected moves as a cascade goes on, and as the wait for it does."""
        apart_ns = max(
            told["time_low"] - fields["time_high"], fields["time_low"] - told["time_high"]
        )
        allowed_ns = self.is_surely_same(told, fields) * self._settle_ns
        return bool(told.get("phase") == fields.get("phase") and apart_ns <= allowed_ns)

    def is_surely_same(self, told: Body, fields: Body) -> bool:
        is_near = abs(told["leader_time"] - fields["leader_time"]) < self._gap_ns
        return bool(is_near and told["leader"] == fields["leader"])


class Exceedance(Kind):
    ending: ClassVar[Body] = {"status": "expired", "outcome": "unobserved"}

    def __init__(self, preset: Preset) -> None:
        super().__init__(preset)
        self.lease_ns = max(self._settle_ns, round(RULES.least_quiet * NS_PER_SECOND))

    def is_news(self, told: Body, fields: Body, issued_ns: int) -> bool:
        (_, was, most), (least, now, _) = map(_excesses, (told, fields))
        is_worse = now > max(RULES.excess_growth * was, 0) and (now > most or least > was)
        rise = fields["probability"] - told["probability"]
        is_moved = not told["time_low"] <= fields["time"] <= told["time_high"]
        is_moved &= fields["probability"] >= RULES.likely
        return bool(
            fields["passed"] != told["passed"]
            or is_worse
            or told["probability"] < RULES.likely <= fields["probability"]
            or not -RULES.warning_fall < rise < RULES.warning_rise
            or (is_moved and told["revision"] < RULES.most_warning_revisions)
        )

    def tells_apart(self, fields: Body, issued_ns: int) -> Any:
        return [fields["direction"], fields["threshold"], issued_ns]

    def is_same(self, told: Body, fields: Body, issued_ns: int) -> bool:
        return bool(
            all(told[key] == fields[key] for key in ("direction", "threshold"))
            and told["first_issued"] - self._gap_ns <= issued_ns
            and (told["status"] == "open" or issued_ns <= told["issued"])
        )

    def is_surely_same(self, told: Body, fields: Body) -> bool:
        return False  # A channel can come back to its threshold.


class Event(Kind):
    ending: ClassVar[Body] = {"status": "closed"}

    def is_news(self, told: Body, fields: Body, issued_ns: int) -> bool:
        was, now = (each.get("magnitude") for each in (told, fields))
        if now is not None and (was is None or now > was) and _has_another_magnitude(was, now):
            kept = max(RULES.greatest_magnitude - math.floor(now), 0)
            is_spare = told["revision"] + kept < RULES.most_event_revisions - 1
            return is_spare or self._has_routine_left(told)
        waits = told["revision"] - RULES.prompt_event_revisions
        is_due = waits < 0 or abs(issued_ns - told["issued"]) >= self._settle_ns / 8 * 2**waits
        return is_due and self._has_routine_left(told) and self._has_changed(told, fields)

    def is_worth_holding(self, told: Body, fields: Body) -> bool:
        is_other = any(fields[key] != told[key] for key in ("stations", "basis"))
        return self._has_routine_left(told) and (is_other or self._has_changed(told, fields))

    @staticmethod
    def is_spent(told: Body) -> bool:
        """Whether it has no revisions left for a retraction to be undone, and then to end."""
        return bool(told["revision"] >= RULES.most_event_revisions - 2)

    @staticmethod
    def _has_routine_left(told: Body) -> bool:
        return bool(told["revision"] < RULES.routine_event_revisions)

    @staticmethod
    def _has_changed(told: Body, fields: Body) -> bool:
        grown = abs(fields["stations"] - told["stations"])
        return bool(
            grown >= max(int(RULES.event_growth * told["stations"]), 1)
            or any(fields[key] != told[key] for key in ("channel", "common_mode"))
            or _has_moved(told.get("origin"), fields.get("origin"))
            or _has_another_magnitude(told.get("magnitude"), fields.get("magnitude"))
        )

    def subjects(self, fields: Body) -> Iterable[str]:
        return [member["change_id"] for member in fields["members"]]

    def is_same(self, told: Body, fields: Body, issued_ns: int) -> bool:
        return True

    def is_surely_same(self, told: Body, fields: Body) -> bool:
        return False  # Picks can move from one event to another.


class Incident(Kind):
    ending: ClassVar[Body] = {"status": "closed"}

    def is_news(self, told: Body, fields: Body, issued_ns: int) -> bool:
        if fields["severity"] != told["severity"]:
            return True
        waited = abs(issued_ns - told["issued"]) / NS_PER_SECOND
        later = max(RULES.seconds_later, 12 * self._preset.tick)
        if fields.get("returns", 0) > told.get("returns", 0):
            age = abs(told["issued"] - told["time"]) / NS_PER_SECOND
            if waited >= max(later, min(age, RULES.seconds_for_returns)):
                return True
        waits = self._prompt_waits(told, fields)
        return any(waited >= (wait if told["revision"] < most else later) for most, wait in waits)

    @staticmethod
    def _prompt_waits(told: Body, fields: Body) -> Iterator[tuple[float, float]]:
        """For each piece of news: up to which revision it is prompt, and how long it then waits."""
        rise = fields.get("magnitude", 0) - told.get("magnitude", 0)
        if rise >= 2 * RULES.incident_magnitude:
            yield math.inf, RULES.seconds_for_worse
        if rise >= RULES.incident_magnitude or {*fields["reasons"]} - {*told["reasons"], "rare"}:
            yield RULES.prompt_for_worse, RULES.seconds_for_worse
        if abs(rise) >= RULES.settled_magnitude:
            yield RULES.prompt_for_worse + 1, RULES.seconds_to_settle
        if fields.get("excess", 0) > RULES.excess_growth * told.get("excess", math.inf):
            yield math.inf, RULES.seconds_later
        if "magnitude" not in fields:  # That says more than the order of its stations does.
            was, now = ({*each["suspects"][: RULES.leading_suspects]} for each in (told, fields))
            periods = [each.get("return_period", 0) for each in (told, fields)]
            if was != now or periods[1] > RULES.incident_period_factor * periods[0] > 0:
                yield RULES.prompt_for_suspects, RULES.seconds_for_suspects

    def subjects(self, fields: Body) -> Iterable[str]:
        return [fields["key"]]

    def is_same(self, told: Body, fields: Body, issued_ns: int) -> bool:
        return True

    def tells_apart(self, fields: Body, issued_ns: int) -> Any:
        return issued_ns


class Health(Kind):
    ending: ClassVar[Body] = {"status": "recovered"}
    lasts = True

    def __init__(self, preset: Preset) -> None:
        super().__init__(preset)
        self.lease_ns *= 15  # for one from an earlier run: long enough for any fault to show again

    def tells_apart(self, fields: Body, issued_ns: int) -> Any:
        """A fault that another hid, such as a flat line behind an outage, has the same `time`."""
        return [fields["condition"], issued_ns]

    def is_same(self, told: Body, fields: Body, issued_ns: int) -> bool:
        lasts = told["status"] == "open" or issued_ns <= told["issued"]
        return bool(told["condition"] == fields["condition"] and lasts)

    def is_surely_same(self, told: Body, fields: Body) -> bool:
        return False  # A fault can come back.


def ending(outcome: str, **fields: Any) -> Body:
    """The last revision's fields, for a warning or an exceedance."""
    status = "confirmed" if outcome == "confirmed" else "expired"
    return {"status": status, "outcome": outcome} | fields


def leaves_time_to_act(time_ns: int, begun_ns: int, issued_ns: int) -> bool:
    least_ns = min(RULES.seconds_to_act * NS_PER_SECOND, RULES.share_to_act * (time_ns - begun_ns))
    return time_ns - issued_ns >= least_ns


def kinds_for(preset: Preset) -> Mapping[str, Kind]:
    kinds = {"change": Change, "lead_lag": LeadLag, "warning": Warning, "event": Event}
    kinds |= {"health": Health, "exceedance": Exceedance, "incident": Incident}
    return {name: kind(preset) for name, kind in kinds.items()}


def _has_another_magnitude(told: float | None, magnitude: float | None) -> bool:
    """A rise to a whole number matters at less than the usual step, as people act on those."""
    if told is None or magnitude is None:
        return magnitude is not None
    return abs(magnitude - told) >= RULES.magnitude or told + 0.1 < math.floor(magnitude) + 1e-9


def _excesses(alert: Body) -> list[float]:
    """How far past its threshold an exceedance's peak and its interval are, the least first."""
    sign = 1 if alert["direction"] == "up" else -1
    return sorted(
        sign * (alert[it] - alert["threshold"]) for it in ("peak_low", "peak", "peak_high")
    )


def _has_moved(told: Body | None, origin: Body | None) -> bool:
    """Whether an origin has appeared, or has left the error that was stated for it."""
    if not (told and origin):
        return bool(origin)
    return math.hypot(origin["x"] - told["x"], origin["y"] - told["y"]) > told["horizontal_error"]
