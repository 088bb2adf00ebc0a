"""`change` alerts against analysts' P picks, beside ObsPy's recursive STA/LTA.

Ours is one preset at several sensitivities. The trigger is tuned on these very recordings, and its
best setting is the one that finds most at no more than 20 false alerts a channel-hour on each set.
"""

import argparse
import itertools
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.recordings import data_folder
from netcp_stream.channels.names import vertical_name
from netcp_stream.engine import EngineSettings
from replay_tools.scoring import Score, cases, read_picks, score_recordings
from replay_tools.scoring.score import Case, Detection, spans_of

SETS = ("ncedc", "alpine-fault")
SENSITIVITIES = (0.01, 0.1, 0.3, 1, 3, 10)
BANDS = ((2, 15), (5, 30), (10, 40))  # Hz
AVERAGES = ((0.05, 5), (0.1, 2), (0.1, 5), (0.2, 5), (0.5, 10))  # seconds: short and long
THRESHOLDS = (3, 4, 5, 6, 7, 8, 10, 12, 15, 20)
MOST_FALSE = 20

Scores = dict[str, list[Score]]  # by setting, one for each set


def open_set(folder: Path) -> list[Case]:
    """Only the picked channels and their horizontals: with no graph the others change nothing."""
    chosen = []
    for recording, picks in cases(read_picks(folder / "picks.csv"), (), folder):
        picked, names = {pick.channel for pick in picks}, (each.name for each in recording.channels)
        kept = [name for name in names if picked & {name, vertical_name(name)}]
        chosen.append((recording.select(kept), picks))
    return chosen


def our_score(recordings: list[Case], sensitivity: float | None = None) -> Score:
    settings = EngineSettings("seismic", sensitivity=sensitivity, probabilities=False)
    return score_recordings(recordings, settings)


def trigger_scores(recordings: list[Case]) -> dict[str, Score]:
    scores: dict[str, Score] = {}
    for recording, picks in recordings:
        found: dict[str, list[Detection]] = {}
        for trace in recording.select(pick.channel for pick in picks).traces():
            for setting, onsets in _triggers(trace.samples[0], trace.rate):
                times = (trace.start_ns + round(onset * 1e9 / trace.rate) for onset in onsets)
                found.setdefault(setting, []).extend(
                    Detection(trace.channels[0], time, time) for time in times
                )
        for setting, detections in found.items():
            scores.setdefault(setting, Score()).add(picks, detections, spans_of(recording))
    return scores


def _triggers(samples: np.ndarray, rate: float) -> Iterator[tuple[str, list[int]]]:
    from obspy.signal.filter import bandpass
    from obspy.signal.trigger import recursive_sta_lta, trigger_onset

    for (low, high), (short, long) in itertools.product(BANDS, AVERAGES):
        passed = bandpass(samples - samples.mean(), low, high, rate)
        ratio = recursive_sta_lta(passed, round(short * rate), round(long * rate))
        for on in THRESHOLDS:
            onsets = [first for first, _ in trigger_onset(ratio, on, 1.0)]
            yield f"{low}-{high} Hz, {short} s / {long} s, on at {on}", onsets


def _point(score: Score) -> tuple[float, float]:
    figures = score.summary()
    return figures["false_per_channel_hour"], figures["found_share"]


def _row(label: str, scores: list[Score]) -> str:
    layout = (
        "{found_share:9.3f}{false_per_channel_hour:8.1f}{median_onset_error:7.3f}"
        "{median_delay:7.2f}{alerts_per_found_pick:8.2f}"
    )
    return f"{label:44}" + "".join(layout.format(**score.summary()) for score in scores)


def draw(path: Path, ours: Scores, theirs: Scores) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 3.6), layout="constrained")
    for k, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        triggers = np.array([_point(scores[k]) for scores in theirs.values()])
        axes.plot(*triggers.T, ".", color="#999999", label=f"STA/LTA, {len(theirs)} settings")
        curve = np.array([_point(scores[k]) for scores in ours.values()])
        axes.plot(*curve.T, "o-", color="#0072b2", label="NetCP, by sensitivity")
        axes.plot(*curve[SENSITIVITIES.index(1)], "o", ms=11, color="#d55e00", label="the default")
        axes.set(title=SETS[k], xlabel="false alerts a channel-hour", xlim=(-2, 80), ylim=(0, 1))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("share of P picks found")
    figure.axes[0].legend(loc="lower right")
    figure.savefig(path, dpi=110)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the default sensitivity alone")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="draw found against false")
    options = parser.parse_args(argv)
    logging.disable(logging.WARNING)
    sets = [open_set(data_folder() / name) for name in SETS]
    print(f"{'':48}{SETS[0]:39}{SETS[1]}\n{'':44}" + "    found false/h  error  delay  alerts" * 2)
    ours: Scores = {}
    for sensitivity in [1] if options.quick else SENSITIVITIES:
        label = f"NetCP, sensitivity {sensitivity}"
        ours[label] = [our_score(each, sensitivity) for each in sets]
        print(_row(label, ours[label]), flush=True)
    if options.quick:
        return
    by_set = [trigger_scores(each) for each in sets]
    theirs = {setting: [scores[setting] for scores in by_set] for setting in by_set[0]}
    usable = [key for key, each in theirs.items() if max(_point(s)[0] for s in each) <= MOST_FALSE]
    best = max(usable, key=lambda setting: sum(_point(score)[1] for score in theirs[setting]))
    print(_row(f"STA/LTA, {best}", theirs[best]))
    if options.plot:
        draw(options.plot, ours, theirs)


if __name__ == "__main__":
    main()
