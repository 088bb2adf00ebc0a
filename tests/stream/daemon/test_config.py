import re
import tomllib
from pathlib import Path

import pytest

from netcp_core import InputError
from netcp_stream.daemon import Config, Service, load_config
from netcp_stream.daemon.config_text import reference_tables, starting_config

DOCS = Path(__file__).parents[3] / "docs"


@pytest.fixture
def load(tmp_path):
    def load(text, flags=None, encoding="utf-8", **environment):
        (tmp_path / "netcp.toml").write_text(text, encoding=encoding)
        return load_config(tmp_path / "netcp.toml", flags, environment)

    return load


def test_flags_beat_the_environment_which_beats_the_file(load):
    config = load(
        'source = "file"\nnetwork = "file"\n[engine]\nseed = 1\npreset = "eeg"\nexclude = ["x"]',
        {"source": "flag", "ingest": [], "engine": {"seed": 0, "preset": None}},
        NETCP_SOURCE="environment",
        NETCP_NETWORK="environment",
        NETCP_ENGINE__SEED="2",
        NETCP_ENGINE__CHANNELS="*.HHZ, FP1-F7",
        NETCP_PUBLISH='["ipc://a,b"]',
        NETCP_DATA="not ours",
    )
    assert (config.source, config.network, config.publish) == (
        "flag",
        "environment",
        ("ipc://a,b",),
    )
    engine = config.engine
    assert (engine.seed, engine.preset, engine.exclude) == (0, "eeg", ("x",))
    assert engine.channels == ("*.HHZ", "FP1-F7")
    assert config.ingest == Config().ingest


def test_a_url_in_the_environment_keeps_its_own_commas(load):
    urls = (
        "seedlink://127.0.0.1?select=IU_COLA:BHZ,IU_ANMO",
        "udp://127.0.0.1:8888?station=AM.R1@127.0.0.2,AM.R2@127.0.0.3",
        "mqtt://me:one,two@127.0.0.1",
    )
    assert load("", NETCP_INGEST=urls[0]).ingest == urls[:1]
    assert load("", NETCP_INGEST=",".join(urls)).ingest == urls
    assert load("", NETCP_INGEST=" , ".join(urls)).ingest == urls


def test_variables_that_a_container_platform_adds_are_left_alone(load):
    linked = dict.fromkeys(("NETCP_PORT", "NETCP_HTTP", "netcp_source"), "tcp://127.0.0.1:1")
    assert load("", **linked, NETCP_STATE="") == Config()


def test_paths_are_relative_to_the_file(load, tmp_path):
    config = load('state = "s"\ngraph = "/g.json"\n[zeromq]\nallowed_keys = ["k"]')
    assert (config.state, config.graph) == (tmp_path / "s", Path("/g.json"))
    assert config.zeromq.allowed_keys == (tmp_path / "k",)


def test_a_secret_in_the_environment_replaces_the_files(load):
    config = load('[http]\ntoken_file = "absent"', NETCP_HTTP__TOKEN="hunter2")
    assert config.http.read_token() == "hunter2"
    assert "hunter2" not in repr(config)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_read(load, encoding):
    assert load('source = "Zürich"\r\n', encoding=encoding).source == "Zürich"


@pytest.mark.parametrize(
    ("text", "environment", "cause"),
    [
        ("source = ", {}, "not valid TOML"),
        ('sorce = "a"', {}, "did you mean source"),
        ('preset = "eeg"', {}, r"belongs under \[engine\]"),
        ('[engine]\nstate = "a"', {}, "above the first table"),
        ('[engine]\npreset = "quake"', {}, "engine.preset: Input should be 'seismic'"),
        ("[engine]\nsensitivity = nan", {}, "engine.sensitivity"),
        ('http = "127.0.0.1:1"', {}, r"must be a table, written \[http\]"),
        ('[http]\nbind = "7552"', {}, "not HOST:PORT"),
        ("ingest = []", {}, "ingest"),
        ('ingest = "amqp://me:hunter2@localhost"', {}, "not one of"),
        ('ingest = "tcp://127.0.0.1:7551"', {}, "given twice"),
        ('[mqtt]\npassword = ["hunter2"]', {}, "mqtt.password"),
        ('publish = "mqtt://localhost"\n[mqtt]\npassword = "hunter2"', {}, "needs mqtt.username"),
        ('publish = "mqtts://localhost"\n[mqtt]\nca_file = "no.pem"', {}, "no.pem"),
        ('[zeromq]\nsecret_key_file = "netcp.toml"', {}, "holds no secret key"),
        ('[zeromq]\nallowed_keys = ["a"]', {}, "needs zeromq.secret_key_file"),
        ('[webhook]\nurl = "hunter2"', {}, "must be an http"),
        ('[http]\ntoken = "hunter2"\ntoken_file = "a"', {}, "keep one"),
        ('graph = "absent.json"', {}, "absent.json"),
        ('state = "netcp.toml/state"', {}, "not a folder"),
        ("", {"NETCP_MQTT__PASWORD": "hunter2"}, "NETCP_MQTT__PASWORD.*did you mean password"),
        ("", {"NETCP_MQT__PASSWORD": "hunter2"}, "NETCP_MQT__PASSWORD.*did you mean mqtt"),
        ("", {"NETCP_ENGINE__EXCLUDE": "[hunter2"}, "^NETCP_ENGINE__EXCLUDE must be a list"),
        ("", {"NETCP_INGEST": "[hunter2"}, "^NETCP_INGEST must be a list"),
        ("", {"NETCP_ENGINE__SEED": "many"}, "environment.*engine.seed"),
    ],
)
def test_a_bad_config_gives_one_line_with_the_cause_and_no_secret(load, text, environment, cause):
    with pytest.raises(InputError, match=cause) as error:
        Service(load(text, **environment))
    assert "\n" not in str(error.value)
    assert "hunter2" not in str(error.value)


def test_checking_warns_of_open_binds_and_touches_nothing(load, tmp_path):
    text = 'state = "s"\ningest = "tcp://*:1"\n[http]\nbind = "0.0.0.0:2"'
    risks = Service(load(text)).links.risks
    assert [risk.split(" is open")[0] for risk in risks] == ["tcp://*:1", "HTTP on 0.0.0.0:2"]
    assert not (tmp_path / "s").exists()
    assert Service(load('state = "s"')).links.risks == []


def test_the_starting_config_states_the_true_defaults():
    text = starting_config()
    uncommented = tomllib.loads(re.sub(r"^#(\w+ = .+)", r"\1", text, flags=re.MULTILINE))
    assert uncommented["queue"].keys() == type(Config().queue).model_fields.keys()
    assert Config(**uncommented) == Config(**tomllib.loads(text)) == Config()


def test_the_documented_settings_are_those_of_the_code():
    advice = "run `python -m netcp_stream.daemon.config_text docs/configuration.md`"
    assert reference_tables() in (DOCS / "configuration.md").read_text(), advice
