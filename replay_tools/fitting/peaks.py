"""Learns how far each slow channel will go, from its leaders, and tries that on the newest data."""

import heapq
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from netcp_core.peaks import course, learning
from netcp_core.peaks.learning import PeakModel, Series, learn_model
from netcp_stream.alerts.exceedances import Exceedances
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.channels.gains import Gains
from netcp_stream.channels.selection import list_names
from netcp_stream.channels.thresholds import Thresholds
from netcp_stream.detectors.batch import Batch
from netcp_stream.engine.levels import Levels
from netcp_stream.engine.steps import Read
from netcp_stream.graph.file import GraphFile
from netcp_stream.graph.worth import ExceedanceWorth
from replay_tools.fitting.budget import Budget
from replay_tools.fitting.material import Material
from replay_tools.fitting.settings import FitSettings
from replay_tools.scoring.exceedances import in_words, score_exceedances

log = logging.getLogger(__name__)


class PeakFitTuning(NamedTuple):
    most_models: int = 2000  # so that the graph file stays under its limit
    # Channels with no threshold, learned in case they are given one, at half a second each.
    most_unasked: int = 16
    learning_share: float = 0.6  # of a budget; the rest is for the trial
    least_path: float = 0.5  # the probability of the edges from an ancestor, all together
    strides_in_delay: float = 4.0  # so that the horizon is a few of the edges' delays,
    quick_edges: float = 0.25  # at this quantile, since too long a stride blunts the first signs
    # A model that is in use gives way only to one with this share of its readings.
    least_history: float = 0.5
    growth: float = 1.25  # of the readings, at which a refit is worth while for peaks alone
    held_share: float = 0.3
    most_held: int = 15_000  # readings of a channel
    most_tried: int = 8  # channels


TUNING = PeakFitTuning()


def has_more_to_learn(material: Material, settings: FitSettings) -> bool:
    """Whether a channel with a threshold has far more readings than its model was learned from."""
    earlier, least = settings.warm_start, learning.TUNING.least_cases
    for name in _targets(material, settings)[0]:
        values = material.readings[name].values
        had = earlier.peaks[name].readings if earlier and name in earlier.peaks else least
        is_known = not earlier or name in earlier.channels
        if is_known and len(values) >= TUNING.growth * had and np.ptp(values):
            return True
    return False


def with_peaks(
    graph: GraphFile, material: Material, settings: FitSettings, budget: Budget
) -> GraphFile:
    """The graph with models of peaks, and with their trial in its verdict."""
    Thresholds(settings.thresholds).log_unmatched(material.names, settings.positions)
    models = _learn_peaks(material, graph, settings, budget.part(TUNING.learning_share))
    verdict = graph.verdict
    if verdict and (worth := _try_peaks(material, graph, settings, budget)):
        summary = f"{verdict.summary} On the newest readings, held out: {in_words(worth)}"
        verdict = verdict.model_copy(update={"summary": summary, "exceedances": worth})
    kept = {name: models[name] for name in graph.channels if name in models}
    return replace(graph, peaks=kept, verdict=verdict)


def _learn_peaks(
    material: Material, graph: GraphFile, settings: FitSettings, budget: Budget
) -> dict[str, PeakModel]:
    """Channels with thresholds come first. The warm start's models stay until replaced."""
    models = dict(settings.warm_start.peaks) if settings.warm_start else {}
    asked, unasked = _targets(material, settings)
    learn = _learner(material, graph, settings.seed, material.readings)
    unasked.sort(key=lambda name: -sum(it.probability for it in graph.edges if it.follower == name))
    asked.sort(key=lambda name: models[name].readings if name in models else 0)
    for name in [*asked, *unasked[: TUNING.most_unasked]]:
        if len(models.keys() | {name}) > TUNING.most_models or budget.is_spent():
            break
        least = TUNING.least_history * models[name].readings if name in models else 0
        if len(material.readings[name].values) >= least and (model := learn(name)):
            models[name] = model
    if left := [name for name in asked if name not in models]:
        text = "too few readings or too little --budget to learn the peaks of %s, so each is "
        log.warning(text + "forecast from its own course alone", list_names(left))
    return models


def _try_peaks(
    material: Material, graph: GraphFile, settings: FitSettings, budget: Budget
) -> ExceedanceWorth | None:
    """The alerts that models of the older readings raise on the newest. None with no thresholds."""
    tried = _targets(material, settings)[0][: TUNING.most_tried]
    if not tried:
        return None
    times_ns = max((material.readings[name].times_ns for name in tried), key=len)
    cut_ns = times_ns[-min(int(TUNING.held_share * len(times_ns)) + 1, TUNING.most_held)]
    older = {name: each.between(-np.inf, cut_ns) for name, each in material.readings.items()}
    learn = _learner(material, graph, settings.seed, older)
    models = {name: model for name in tried if not budget.is_spent() and (model := learn(name))}
    if budget.is_spent():
        return None
    names = dict.fromkeys([*tried, *(name for it in models.values() for name in it.inputs)])
    held = {name: material.readings[name].between(cut_ns, np.inf) for name in names}
    alerts = _replay(held, models, material, settings, budget)
    return score_exceedances(alert for alert in alerts if alert["channel"] in tried)


def _targets(material: Material, settings: FitSettings) -> tuple[list[str], list[str]]:
    """The slow channels with a threshold, and the others. The paper's model wants no others."""
    limits = Thresholds(settings.thresholds).limits
    names = [name for name in material.names if name in material.readings]
    unasked = [name for name in names if not limits(name) and material.onsets is not None]
    return [name for name in names if limits(name)], unasked


def _learner(
    material: Material, graph: GraphFile, seed: int, readings: Mapping[str, Series]
) -> Callable[[str], PeakModel | None]:
    """Ancestors lead, and any other channel that the graph may link to it is tried.

    Edges join sudden changes, so they miss a leader that acts slowly, and a short fit misses more.
    """
    history = {name: series.without_faults() for name, series in readings.items()}
    number, tick_ns = {name: k for k, name in enumerate(material.names)}, material.preset.tick_ns
    leaders: dict[str, dict[str, float]] = {}
    for edge in graph.edges:
        leaders.setdefault(edge.follower, {})[edge.leader] = edge.probability
    delays = [edge.delay for edge in graph.edges if edge.probability > 0.5 and edge.delay]

    def learn(name: str) -> PeakModel | None:
        allowed = [it for it in history if material.allowed[number[it], number[name]]]
        ancestors = [it for it in _ancestors(name, leaders) if it in allowed]
        others = [it for it in allowed if it not in ancestors]
        others.sort(key=lambda it: -leaders.get(name, {}).get(it, 0))
        steps = (
            np.quantile(delays or [0], TUNING.quick_edges) * 1e9 / history[name].step_ns(tick_ns)
        )
        stride = int(np.clip(steps // TUNING.strides_in_delay, 1, course.TUNING.longest_stride))
        return learn_model(name, ancestors, others, history, tick_ns, stride, seed)

    return learn


def _ancestors(name: str, leaders: Mapping[str, Mapping[str, float]]) -> list[str]:
    """The nearest first, and of those the surest."""
    found: dict[str, None] = {}
    paths = [(0, -1.0, name)]
    while paths:
        length, doubt, channel = heapq.heappop(paths)
        if channel not in found and -doubt >= TUNING.least_path:
            found[channel] = None
            for leader, probability in leaders.get(channel, {}).items():
                heapq.heappush(paths, (length + 1, doubt * probability, leader))
    return list(found)[1:]


def _replay(
    held: Mapping[str, Series],
    models: Mapping[str, PeakModel],
    material: Material,
    settings: FitSettings,
    budget: Budget,
) -> Iterator[Mapping[str, Any]]:
    """Through the engine's own stages for thresholds, without the detector, which takes longer."""
    preset, rows = material.preset, {name: row for row, name in enumerate(held)}
    ledger, thresholds = Ledger(preset, "trial"), Thresholds(settings.thresholds)
    exceedances = Exceedances(preset, ledger, thresholds, lambda name: levels.heard_ns(rows[name]))
    levels: Levels = Levels(preset.tick_ns, len(rows), exceedances, Gains(settings.positions))
    levels.set_models(models)
    for name, row in rows.items():
        levels.join(row, name)
    for read in _reads([*held.values()], preset.tick_ns):
        if budget.is_spent():
            break
        levels.take(read)
        ledger.now_ns = int(read.ends_ns.min())
        levels.forecast(ledger.now_ns)
        ledger.expire({"exceedance": exceedances.lapsed})
    exceedances.end_all(ledger.now_ns or 0)
    return (message.body for message in ledger.take())


def _reads(held: Sequence[Series], tick_ns: int) -> Iterator[Read]:
    """One for each tick that has readings."""
    rows = np.repeat(np.arange(len(held)), [len(each.values) for each in held])
    times_ns, values = map(np.concatenate, zip(*held, strict=True))
    steps_ns = np.array([each.step_ns(tick_ns) for each in held])
    order = np.argsort(ticks := course.step_of(times_ns, tick_ns), kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(ticks[order])) + 1):
        batch = Batch(rows[own], times_ns[own], np.arange(len(own) + 1), values[own])
        yield Read(batch, batch.start_ns + steps_ns[batch.rows])
