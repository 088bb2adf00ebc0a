import numpy as np
import pytest

from netcp_stream.presets import get_preset, preset_for_onsets


def chain(lag, every, cascades=6):
    starts = every * np.arange(cascades)
    return {name: ((starts + k * lag) * 1e9).astype(np.int64) for k, name in enumerate("abc")}


@pytest.mark.parametrize("every", [30, 7 * 86_400])
def test_quick_cascades_are_seismic_however_rare(every):
    assert preset_for_onsets(chain(1.5, every)) == get_preset("seismic")


@pytest.mark.parametrize("lag", [20, 300, 4 * 3600])
def test_slow_cascades_get_timings_that_resolve_and_reach_their_lags(lag):
    preset = preset_for_onsets(chain(lag, every=50 * lag))
    assert preset.name == "process"
    assert 3 * preset.tick < lag < preset.max_delay / 2


@pytest.mark.parametrize("times", [{}, {"a": [0]}, {"a": [0], "b": [10**13]}])
def test_a_few_onsets_say_nothing(times):
    assert preset_for_onsets(times).name == "seismic"


def test_a_chattering_alarm_does_not_make_a_slow_network_quick():
    times = chain(300, every=20_000)
    times["a"] = np.concatenate([times["a"] + k * 10**9 for k in range(20)])
    assert preset_for_onsets(times).name == "process"


def test_a_named_preset_takes_only_its_tick_from_the_spacing():
    assert preset_for_onsets(chain(300, 20_000), "eeg") == get_preset("eeg")
    assert preset_for_onsets(chain(300, 20_000), "process").tick > 10
