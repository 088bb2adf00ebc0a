"""A real daemon takes new settings on SIGHUP and on POST /reload."""

import signal

from tests.support.daemon import Daemon, wait_until
from tests.support.streams import NAMES, ONSETS, at, packets

CONFIG = """
[http]
token = "secret"
max_connections = {connections}
[engine]
preset = "seismic"
rename = {{ "live/*" = "*" {renamed} }}
{more}
"""


def config(more="", connections=200, renamed=""):
    return CONFIG.format(more=more, connections=connections, renamed=renamed)


def test_settings_change_with_no_warm_up_and_a_bad_file_changes_nothing(tmp_path):
    stream = packets(names=[f"live/{name}" for name in NAMES[:4]] + ["odd"])
    cut = ONSETS[NAMES[0]] - 1
    with Daemon(tmp_path, config=config()) as daemon:

        def reload(text, token="secret"):
            (tmp_path / "netcp.toml").write_text(text)
            return daemon.request("/reload", "POST", {"Authorization": f"Bearer {token}"})

        daemon.feed([each for each in stream if at(each) < cut])
        assert reload(config(), "guess")[0] == 401
        good = f'channel_sensitivity = {{ "{NAMES[1]}" = 1e-12 }}'
        answer = reload(config(good, 100, ', "odd" = "even"'))
        assert answer == (200, "reloaded, but these need a restart: http.max_connections\n")
        assert daemon.metric("netcp_config_settings_awaiting_restart") == 1

        for bad, cause in [("exclud = []", "did you mean"), ('stations = "no.csv"', "no.csv")]:
            status, text = reload(config(bad))
            assert status == 400 and cause in text
            assert daemon.metric("netcp_config_reload_successful") == 0
        daemon.feed([each for each in stream if at(each) >= cut])
        alerts = daemon.alerts()
        changed = {each["channel"] for each in alerts if each["kind"] == "change"}
        assert changed - {"even"} == {NAMES[0], NAMES[2], NAMES[3]}
        assert not [each for each in alerts if each["kind"] == "health"]

        (tmp_path / "netcp.toml").write_text(config())
        daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: daemon.metric("netcp_config_reload_successful") == 1)
        assert daemon.metric("netcp_config_settings_awaiting_restart") == 0
