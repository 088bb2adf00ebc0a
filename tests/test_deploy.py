"""All that can be checked of `deploy/` with no container engine and no running systemd."""

import getpass
import json
import re
import shutil
import subprocess
import tomllib
from importlib.metadata import requires
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from prometheus_client.parser import text_string_to_metric_families

from netcp_core import InputError
from netcp_stream import Sender
from netcp_stream.daemon import Config, Service, load_config
from netcp_stream.daemon.http import STUCK_SECONDS
from netcp_stream.files.settings import from_environment
from replay_tools.synthetic import wave_network
from tests.support.broker import Broker, needs_mosquitto
from tests.support.daemon import Daemon, wait_until

ROOT = Path(__file__).parents[1]
DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
RULES = yaml.safe_load((DEPLOY / "prometheus/rules.yaml").read_text())["groups"][0]["rules"]
PANELS = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]


def tool(name, *arguments, text=None):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    done = subprocess.run([name, *arguments], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def scrape(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("deploy")) as daemon:
        daemon.feed(list(wave_network(4, 20, first=10, together=True).packets(1)))
        wait_until(lambda: daemon.metric("netcp_channels"))
        return daemon.get("/metrics")


def families(scrape):
    """By the name that a query uses."""
    found = text_string_to_metric_families(scrape)
    return {family.name + "_total" * (family.type == "counter"): family for family in found}


def test_promtool_finds_no_fault_in_the_metrics(scrape):
    tool("promtool", "check", "metrics", text=scrape)


def test_the_documented_metrics_are_those_served(scrape):
    table = (ROOT / "docs/operating.md").read_text().partition("\n## Metrics")[2]
    served = {name for name in families(scrape) if name.startswith("netcp_")}
    assert set(re.findall(r"`(netcp_\w+)", table)) == served


def test_each_metric_and_label_value_that_is_named_exists(scrape):
    served = families(scrape)
    for query in (*QUERIES, *(rule["expr"] for rule in RULES)):
        named = re.findall(r"\b((?:netcp|process)_\w+)(\{.*?\})?", query)
        assert named or query.startswith("up{")
        for name, selector in named:
            labels = [sample.labels for sample in served[name.removesuffix("_bucket")].samples]
            for label, value in re.findall(r'(\w+)!?="(.*?)"', selector):
                assert label == "job" or any(each[label] == value for each in labels), query


def test_every_rule_has_a_test_and_passes_it():
    tests = DEPLOY / "prometheus/rules_test.yaml"
    assert set(re.findall(r"alertname: (\w+)", tests.read_text())) == {r["alert"] for r in RULES}
    tool("promtool", "test", "rules", tests)
    tool("promtool", "check", "config", DEPLOY / "prometheus/prometheus.yml")


def test_a_rule_watches_each_way_of_losing_output(scrape):
    counters = [n for n in families(scrape) if re.match("netcp_(alerts|messages)_(drop|refus)", n)]
    assert "netcp_messages_dropped_total" in counters
    assert all(any(name in rule["expr"] for rule in RULES) for name in counters)


def test_the_dashboards_queries_are_valid(tmp_path):
    queries = (query.replace("$__rate_interval", "1m") for query in QUERIES)
    rules = [{"record": f"panel:{k}", "expr": query} for k, query in enumerate(queries)]
    (tmp_path / "rules").write_text(yaml.dump({"groups": [{"name": "panels", "rules": rules}]}))
    tool("promtool", "check", "rules", tmp_path / "rules")


def test_the_containers_environment_is_a_valid_config():
    image = dict(re.findall(r"(NETCP_\w+)=(\S+)", (DEPLOY / "Dockerfile").read_text()))
    environment = image | COMPOSE["netcp"]["environment"]
    assert all(from_environment(Config, environment=dict([each])) for each in environment.items())
    service = Service(load_config(environment=environment))  # This binds and connects nothing.
    assert service.config.watchdog.exit_seconds and COMPOSE["netcp"]["restart"] == "unless-stopped"
    assert service.ingest_urls == ["mqtt://mosquitto:1883", "tcp://0.0.0.0:7550"]


def test_the_unit_restarts_a_daemon_that_stops_reporting():
    unit = dict(re.findall(r"^(\w+)=(.*)", (DEPLOY / "systemd/netcp.service").read_text(), re.M))
    assert (unit["Type"], unit["Restart"]) == ("notify", "always")
    assert int(unit["WatchdogSec"]) > STUCK_SECONDS


def test_the_oldest_orjson_allowed_suits_pymseed():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    ours = {each.name: each.specifier for each in map(Requirement, declared)}
    [floor] = ours["orjson"]
    [needed] = (each for each in map(Requirement, requires("pymseed")) if each.name == "orjson")
    assert floor.version in needed.specifier


def test_the_image_has_every_package_and_compose_mounts_files_that_exist():
    build = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]
    for package in build["targets"]["wheel"]["packages"]:
        assert f"COPY {package} " in (DEPLOY / "Dockerfile").read_text()
        assert f"!{package}\n" in (DEPLOY / "Dockerfile.dockerignore").read_text()
    mounts = [volume for service in COMPOSE.values() for volume in service["volumes"]]
    assert all((DEPLOY / m.partition(":")[0]).exists() for m in mounts if m.startswith("."))


@needs_mosquitto
def test_the_brokers_config_works_and_asks_for_a_password(tmp_path):
    broker = Broker(tmp_path, users={"netcp": "sesame"})
    text = (DEPLOY / "mosquitto/mosquitto.conf").read_text() + f"user {getpass.getuser()}\n"
    text = text.replace("listener 1883", f"listener {broker.port} 127.0.0.1")
    text = text.replace("/mosquitto/data", str(broker.folder))
    (broker.folder / "mosquitto.conf").write_text(text)
    with broker:
        with Sender(broker.url.replace("//", "//netcp:sesame@")) as sender:
            sender.send_bytes(b"1")
        with pytest.raises(InputError, match="Not authorized"):
            Sender(broker.url)
