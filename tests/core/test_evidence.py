import numpy as np
import pytest
from scipy.special import beta

import netcp_core as nc
from netcp_core.evidence import Estimate, log_mean_weight
from tests.core import naive, problems

NO_EDGES = next(naive.every_graph(4))[1]  # the prior probability


@pytest.mark.parametrize(
    ("model", "family", "channels", "ticks"),
    [("mean", "geometric", 3, 4), ("ar2", "geometric", 2, 6), ("onsets", "delayed", 3, 4)],
)
def test_evidence_matches_enumeration(model, family, channels, ticks):
    segments, log_likelihood = problems.SEGMENTS[model]
    y = problems.cascade(model, channels, ticks)
    y[0, -1] = -np.inf if model == "onsets" else np.nan
    priors = {name: prior(channels, ticks) for name, prior in problems.RIVAL_PRIORS.items()}
    priors["NetCP"] = sum(joint for _, joint in problems.graph_priors(family, channels, ticks))
    result = nc.compare(y, segments, impulse=problems.IMPULSES[family], runs=8, steps=500)
    for name, prior in priors.items():
        exact = naive.log_evidence(y, log_likelihood, prior)
        tolerance = {"Yao": 1e-3, "G-CCP": 0.01}.get(name, 0.05)
        assert result.log_evidence[name].value == pytest.approx(exact, abs=tolerance), name


def test_evidence_for_a_strong_edge_matches_quadrature():
    """With the changes certain, only an edge's share and decay and the follower's rate are left."""
    length, causes = 400, np.arange(20, 390, 31)
    effects = causes + 1 + np.arange(len(causes)) % 3
    y = np.full((2, length), -np.inf)
    y[0, causes] = y[1, effects] = 30.0
    logits = np.linspace(-12, 8, 61)
    values = 1 / (1 + np.exp(-logits))
    widths = values * (1 - values) * (logits[1] - logits[0])
    share, decay, rate = np.meshgrid(values, values, values, indexing="ij", sparse=True)
    linked = np.einsum("i,j,k->ijk", widths, widths, widths)  # all three priors are uniform
    for tick in range(1, length):
        hazard = (1 - share) * rate
        if tick > causes[0]:
            hazard = hazard + share * decay * (1 - decay) ** (tick - causes[causes < tick][-1] - 1)
        linked = linked * (hazard if tick in effects else 1 - hazard)
    alone = beta(len(effects) + 1, length - len(effects))
    exact = np.log(0.05 * linked.sum() / alone)  # the other two graphs add under 1e-9 of this
    factor = nc.compare(y, nc.Onsets()).log_bayes_factor("Yao")
    assert exact > 20
    assert -factor.value == pytest.approx(exact, abs=0.3)


def test_recordings_share_a_rate():
    """Of two recordings with no data, one certain onset in 6 chances has probability 1/42."""
    first, second = np.full((1, 3), -np.inf), np.full((1, 5), -np.inf)
    second[0, 2] = 30.0
    result = nc.compare([first, second], nc.Onsets(), runs=2, steps=5)
    assert result.log_evidence["Yao"].value == pytest.approx(30 - np.log(42), abs=1e-3)
    assert result.log_bayes_factor("Yao").value == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("scenario", "likelihood", "length"), [("S5", "ar", 200), ("S2", "mean", 100)]
)
def test_annealing_agrees_with_the_share_of_draws_that_have_no_edges(scenario, likelihood, length):
    """Yao is NetCP with no edges, so its Bayes factor is how much likelier the data make that."""
    truth = nc.simulate_scenario(scenario, likelihood, length)
    empty = ~nc.fit(truth.y, truth.segments, sweeps=8000).edge_trace.any(axis=2)
    factor = nc.compare(truth.y, truth.segments, runs=8).log_bayes_factor("Yao")
    assert factor.value == pytest.approx(np.log(empty.mean() / NO_EDGES), abs=0.3)


@pytest.mark.parametrize(
    ("scenario", "winner", "verdict"),
    [
        ("S1", "NetCP", "Strong evidence"),
        ("S3", "NG-CCP", "No evidence"),
        ("S5", "G-CCP", "No evidence"),
    ],
)
def test_the_verdict_finds_lead_and_lag_only_where_it_is(scenario, winner, verdict):
    """S5's channels share one rate, which G-CCP expects and Yao does not."""
    truth = nc.simulate_scenario(scenario, "mean", 600)
    result = nc.compare(truth.y, truth.segments, runs=3, steps=150)
    assert max(result.log_evidence, key=lambda prior: result.log_evidence[prior].value) == winner
    assert result.verdict.startswith(verdict)


def test_the_error_is_the_spread_of_repeated_estimates():
    rng = np.random.default_rng(0)
    estimates = [log_mean_weight(rng.normal(-0.32, 0.8, 16)) for _ in range(400)]
    values, errors = np.array([(each.value, each.error) for each in estimates]).T
    assert np.exp(values).mean() == pytest.approx(1, abs=0.04)
    assert np.sqrt((errors**2).mean()) == pytest.approx(values.std(), rel=0.15)


def test_a_rough_estimate_says_so():
    result = nc.Comparison({"NetCP": Estimate(3.0, 2.0), "Yao": Estimate(0.0)})
    assert result.verdict.startswith("No clear evidence")
    assert "more steps" in result.verdict


def test_what_cannot_be_compared_is_refused_at_once():
    for y, cause in [
        (np.zeros((2, 1)), "one sample"),
        (np.zeros((65, 100)), "64 channels"),
        (np.zeros((2, 30_000)), "shorter"),
    ]:
        with pytest.raises(nc.InputError, match=cause):
            nc.compare(y, nc.AR())
    with pytest.raises(nc.InputError, match="runs"):
        nc.compare(np.zeros((2, 9)), nc.AR(), runs=1)
