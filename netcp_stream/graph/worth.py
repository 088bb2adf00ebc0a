"""What a graph's warnings were worth on cascades that it had not seen, and the verdict on it."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat

Outcome = Literal["success", "too_few", "worse", "no_gain"]


class Worth(BaseModel):
    """`gain` is the log-likelihood that the warnings add to a forecast with no edges, in nats."""

    model_config = ConfigDict(frozen=True)

    cascades: int = Field(ge=0)  # that it was tried on
    warnings: int = Field(ge=0)
    right: int = Field(ge=0)  # warnings whose channel changed after them, within their horizon
    late: int = Field(default=0, ge=0)  # of the others, those raised after their change
    lead: FiniteFloat | None = None  # median seconds from a right warning to its change
    error: FiniteFloat | None = None  # median seconds between that change and the time expected
    gain: FiniteFloat
    onsets: int | None = Field(default=None, ge=0)  # in those cascades that are likely
    unwarned: int | None = Field(default=None, ge=0)  # of those, with no warning before them
    lost: int | None = Field(default=None, ge=0)  # of those, that raised no change at all
    # Of the warnings that came true: the median error in factors of ten, and the share inside
    # their 90% intervals.
    amplitude_error: FiniteFloat | None = None
    amplitude_coverage: FiniteFloat | None = None


class ExceedanceWorth(BaseModel):
    """An alarm is an `exceedance` alert of 0.5 or more, before its threshold is passed."""

    model_config = ConfigDict(frozen=True)

    passed: int = Field(ge=0)  # times that a threshold was
    warned: int = Field(ge=0)  # of those, with an alarm ahead of them
    alarms: int = Field(ge=0)  # whose outcome was seen
    true: int = Field(ge=0)
    lead: FiniteFloat | None = None  # median seconds from an alarm to the passing
    error: FiniteFloat | None = None  # median seconds between that and the time expected


class TrialVerdict(BaseModel):
    """A fit's trial of itself. `worth` is absent if there were too few cascades for one.

    `rival` is the worth, on the same cascades, of the graph that it was to replace. The graph was
    fitted to the data from `since` to `until`. `summary` says it all in words.
    """

    model_config = ConfigDict(frozen=True)

    outcome: Outcome
    summary: str
    cascades: int = Field(ge=0)
    worth: Worth | None = None
    rival: Worth | None = None
    since: str | None = None
    until: str | None = None
    exceedances: ExceedanceWorth | None = None  # on the newest readings, if there were thresholds
