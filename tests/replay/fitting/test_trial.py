"""Fits of simulated onsets, and the verdicts that keep or replace a graph."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from netcp_stream import Onset
from netcp_stream.engine.pick_recorder import Coverage
from netcp_stream.message import format_time
from netcp_stream.presets import get_preset
from replay_tools import FitSettings, OnsetTable, fit_recordings
from replay_tools.fitting import refit_recordings, verdicts
from replay_tools.fitting.budget import Budget
from replay_tools.fitting.trial import hold_trial
from replay_tools.onsets.table import find_cascades
from replay_tools.scoring.forecasts import judge_warnings, worth_of
from tests.support.cascades import HOUR, START_NS, cascades, strays
from tests.support.graphs import known_graph

NAMES, DAY = "abcd", 24 * HOUR
FORWARDS, BACKWARDS = set(pairwise(NAMES)), set(pairwise(NAMES[::-1]))
WEEK = cascades(NAMES, 28, every=6 * HOUR)
SEISMIC = get_preset("seismic")


def watched(onsets, days):
    watches = [Coverage(name, START_NS, START_NS + round(days * DAY * 1e9)) for name in NAMES]
    return replace(OnsetTable.of(onsets), watches=watches)


def refit(table, graph=None):
    return refit_recordings([table], FitSettings(sweeps=400, chains=2, warm_start=graph))


@pytest.fixture(scope="module")
def learned():
    return refit(watched(WEEK, 7))[1].graph


def test_a_week_of_rare_cascades_gives_the_true_edges_and_says_what_they_are_worth(learned):
    assert learned.likely_edges() == FORWARDS
    worth = learned.verdict.worth
    assert (learned.verdict.cascades, worth.cascades, worth.warnings, worth.right) == (
        28,
        7,
        21,
        21,
    )
    assert worth.lead == pytest.approx(1.75, abs=0.1)  # b, c and d are 1, 2 and 3 s after a.
    assert "21 warnings, of which 100% came true" in learned.verdict.summary


def test_a_quiet_month_replaces_nothing(learned):
    verdict, fit = refit(watched(WEEK, 37), learned)
    assert (verdict.outcome, fit) == ("too_few", None)
    assert "Of 28 cascades, 0 came after" in verdict.summary


def test_nor_does_noise_whose_coincidences_pass_for_cascades(learned):
    verdict, fit = refit(watched(WEEK + strays(NAMES, 400, 7 * DAY, 7.1 * DAY), 7.1), learned)
    assert verdict.cascades > 50
    assert (verdict.outcome, fit) in [("no_gain", None), ("worse", None)]


@pytest.mark.parametrize("count", [10, 28])
def test_a_reversal_is_followed_by_forgetting(learned, count):
    reversed_ones = cascades(NAMES[::-1], count, every=6 * HOUR, first=37 * DAY)
    verdict, fit = refit(watched(WEEK + reversed_ones, 44), learned)
    assert fit.graph.likely_edges() == BACKWARDS
    assert verdict.rival.right == 0 < verdict.worth.right
    assert "without the oldest" in verdict.summary


def test_a_steady_network_is_refitted_on_everything(learned):
    verdict, fit = refit(watched(cascades(NAMES, 56, every=6 * HOUR), 14), learned)
    assert fit.graph.likely_edges() == FORWARDS
    assert verdict.since == format_time(START_NS)


def test_a_graph_that_forecasts_worse_than_the_one_in_use_is_refused():
    whole, part = known_graph(NAMES, FORWARDS), known_graph(NAMES, [("a", "b")])
    table = OnsetTable.of(cascades(NAMES, 20))
    assert hold_trial(table, SEISMIC, lambda *_: part, rival=whole).outcome == "worse"
    assert hold_trial(table, SEISMIC, lambda *_: whole, rival=part).outcome == "success"
    assert hold_trial(table, SEISMIC, lambda *_: whole, rival=whole).outcome == "success"


def test_the_trial_never_learns_from_the_cascades_that_it_is_tried_on():
    onsets, ends = cascades(NAMES, 20), []
    hold_trial(
        OnsetTable.of(onsets),
        SEISMIC,
        lambda _, end, budget: ends.append(end) or known_graph(NAMES, []),
    )
    assert onsets[4 * 15 - 1].time_ns < ends[0] < onsets[4 * 15].time_ns


def test_out_of_time_both_graphs_are_tried_on_the_same_few_cascades():
    graph, table = known_graph(NAMES, FORWARDS), OnsetTable.of(cascades(NAMES, 40))
    verdict = hold_trial(table, SEISMIC, lambda *_: graph, rival=graph, budget=Budget(deadline=0))
    assert verdict.worth == verdict.rival
    assert (verdict.worth.cascades, verdict.worth.right) == (3, 9)


def test_a_fit_by_hand_of_few_cascades_says_how_many_it_has():
    graph = fit_recordings([OnsetTable.of(cascades(NAMES, 5))], FitSettings(sweeps=300)).graph
    assert graph.likely_edges() == FORWARDS
    assert graph.verdict.summary.startswith("The data holds 5 cascades, and it takes 8")


def test_edges_too_quick_to_warn_along_are_still_learned():
    verdict, fit = refit_recordings([OnsetTable.of(cascades("ab", 30, lag=0.1))], FitSettings())
    assert fit.graph.likely_edges() == {("a", "b")}
    assert verdict.outcome == "success"


def test_a_swarm_with_no_pause_still_has_cascades():
    assert len(find_cascades(OnsetTable.of(cascades(NAMES, 100, every=5)), SEISMIC)) >= 20
    assert find_cascades(OnsetTable.of(cascades("a", 100, every=5)), SEISMIC) == []


def warning(at, probability, width=1.0):
    def stamp(seconds):
        return format_time(START_NS + round(1e9 * seconds))

    times = {"issued": at - 2, "leader_time": at - 3, "time": at}
    times |= {"time_low": at - width / 2, "time_high": at + width / 2}
    fixed = {"kind": "warning", "revision": 0, "channel": "a", "horizon": 5.0}
    return fixed | {"probability": probability} | {key: stamp(t) for key, t in times.items()}


def test_a_warning_gains_its_likelihood_over_the_mean_rate():
    table = watched([Onset("a", START_NS + 10 * 10**9)], days=100 / DAY)
    alerts = [warning(10, 0.5), warning(50, 0.5), warning(500, 0.5)]  # The last is unwatched.
    hit, miss = judge_warnings(alerts, table)
    assert hit.gain == pytest.approx(math.log(0.5 * (math.log(19) / 2) * 100 + 0.5))
    assert (hit.lead, hit.error, miss.gain, miss.lead) == (2, 0, math.log(0.5), None)


def test_a_late_warning_did_not_come_true():
    onsets = OnsetTable.of([Onset("a", START_NS + round(1e9 * at)) for at in (7.9, 50)])
    judged = judge_warnings([warning(10, 0.5), warning(50, 0.5)], onsets)  # raised at 8 and 48
    worth = worth_of(judged, cascades=2)
    assert (worth.right, worth.late, worth.lead, judged[0].gain) == (1, 1, 2, math.log(0.5))
    assert "50% came true, typically 2 s ahead" in verdicts.tried("success", worth, None, 0)


def test_the_true_probability_and_interval_score_best():
    random, starts = np.random.default_rng(0), np.arange(1, 800) * 100
    times = (starts + random.logistic(0, 0.1, len(starts)))[random.random(len(starts)) < 0.6]
    table = watched([Onset("a", START_NS + round(1e9 * time)) for time in times], days=1)

    def gain(probability, width):
        alerts = [warning(start, probability, width) for start in starts]
        return sum(each.gain for each in judge_warnings(alerts, table))

    true = 0.1 * 2 * math.log(19)
    rivals = [(0.4, true), (0.8, true), (0.6, true / 2), (0.6, true * 2)]
    assert gain(0.6, true) > max(gain(*rival) for rival in rivals)
