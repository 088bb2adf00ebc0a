"""A third impulse family needs its own file and a place in the list, and nothing else.

The list is read on import, so this runs in a process of its own. That one does not compile, which
would take a minute. To try it compiled: `python -m tests.core.test_new_family`, with an empty
folder in NUMBA_CACHE_DIR.
"""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.core import naive


def echo_hazard(adjacency, uniform):
    def hazard(j, tick, last):
        calm = 1 - uniform[3, 0, j]
        for i in np.flatnonzero(adjacency[:, j]):
            calm = calm * (1 - uniform[0, i, j] * (last[i] == tick - 1) * (tick > 1))
        return 1 - calm

    return hazard


def use_a_third_family():
    from netcp_core.impulses import listed
    from tests.core.echo_family import Echo

    listed.FAMILIES += (Echo,)

    import netcp_core as nc
    from netcp_core.model.graph import one_draw

    y = np.array([[0, 4, -4, -4, 4, -4], [0, -4, 4, -4, -4, 4]], float)
    posterior = nc.fit(y, nc.Onsets(), impulse=Echo(), chains=1, sweeps=1200, burn_in=10)
    priors = list(naive.netcp_priors(*y.shape, echo_hazard))
    edges = naive.edge_probability(y, naive.onsets(1), priors)
    changes = naive.change_probability(y, naive.onsets(1), sum(joint for _, joint in priors))
    assert edges[0, 1] > 0.15  # three times its prior
    np.testing.assert_allclose(posterior.edge_probability, edges, atol=0.06)
    np.testing.assert_allclose(posterior.change_probability, changes, atol=0.06)
    assert posterior.edges()[0].delay == 1

    adjacency = np.eye(2, k=1, dtype=bool)
    draws = one_draw(Echo(), adjacency, (0.75 * adjacency, 0, 0), (1, np.array([0.1, 1e-9])))
    known = SimpleNamespace(adjacency=adjacency, draws=lambda: draws)
    leader, follower = nc.simulate_changes(known, 5000)
    assert follower[1:][leader[:-1]].mean() == pytest.approx(0.75, abs=0.06)

    window = nc.Window(nc.Onsets(), 8, 1e-3)
    rows = [window.add_channel(0), window.add_channel(0)]
    window.set_graph(nc.GraphDraws.from_dict(draws.to_dict()), rows)
    window.write(rows, [0, 0], [3, 3], [[[-np.inf], [-np.inf], [30]], [[-np.inf]] * 3])
    window.sweep(rows)
    assert window.forecast(2, 4).excited[1] == pytest.approx(0.75, abs=0.01)
    window.write([1], [3], [1], [[[5.0]]])
    window.sweep(rows)
    assert window.causes(1, 3, 3) == [(0, pytest.approx(1, abs=0.01), 2)]


def test_a_third_family_is_fitted_simulated_stored_and_forecast():
    command = [sys.executable, "-W", "ignore", "-m", "tests.core.test_new_family"]
    plain = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    subprocess.run(command, env=plain, cwd=Path(__file__).parents[2], check=True)


if __name__ == "__main__":
    use_a_third_family()
