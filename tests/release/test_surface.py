"""A program written against a release's manual keeps working. Anything may be added."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.release import surface
from tests.release.releases import RELEASES
from tests.release.session import returned_types

# Each of these has its step in docs/upgrading.md.
WITHDRAWN = {"split": ["--seed VALUE", "--slack VALUE"]}


def pinned_by(release):
    return json.loads((release.folder / "surface.json").read_text())


@pytest.fixture(params=RELEASES, ids=str)
def pinned(request):
    return pinned_by(request.param)


def gone(before, now):
    return sorted(set(before) - set(now))


def member_faults(name, before, members):
    return surface.broken_calls(before, members[name]) if name in members else ["it is gone"]


def faults_of(path, before):
    module, _, name = path.partition(":")
    owner, _, member = name.partition(".")
    try:
        found = surface.find(f"{module}:{owner}")
    except (ImportError, AttributeError) as error:
        return [str(error)]
    if member:
        return member_faults(member, before, surface.members(found))
    return surface.broken_calls(before, surface.parameters(found))


def test_python_names_take_the_same_calls(pinned):
    faults = {path: faults_of(path, before) for path, before in pinned["python"].items()}
    assert not {path: each for path, each in faults.items() if each}


def test_returned_objects_keep_their_members(pinned):
    for source, kind in returned_types().items():
        members = surface.members(kind)
        for name, before in pinned["returned"].get(source, {}).items():
            assert not member_faults(name, before, members), f"{source}.{name}"


def test_commands_keep_their_flags_and_require_no_more(pinned):
    commands = surface.commands()
    assert not gone(pinned["commands"], commands)
    for name, before in pinned["commands"].items():
        assert gone(before["flags"], commands[name]["flags"]) == WITHDRAWN.get(name, []), name
        assert not gone(commands[name]["required"], before["required"]), name


def test_the_module_that_the_manual_runs_still_does(tmp_path):
    page = tmp_path / "configuration.md"
    page.write_text("## Every setting\n")
    subprocess.run([sys.executable, "-m", "netcp_stream.daemon.config_text", page], check=True)
    assert "`network`" in page.read_text()


def test_routes_answer_alike(resumed):
    assert resumed.routes.items() >= pinned_by(resumed.release)["routes"].items()


def test_topics_keep_their_fields(resumed):
    topics = surface.topics(resumed.messages)
    for topic, before in pinned_by(resumed.release)["topics"].items():
        assert not gone(before, topics.get(topic, ())), topic


def test_metrics_keep_their_types_and_labels(resumed):
    assert not gone(pinned_by(resumed.release)["metrics"], surface.metrics(resumed.metrics))


def test_schemas_keep_their_fields_and_values(pinned):
    assert not gone(pinned["schemas"], surface.schemas(Path(__file__).parents[2] / "schemas"))


@pytest.mark.parametrize(
    ("now", "breaks"),
    [
        (lambda y, order=1, extra=None, *, seed=0, more=2: None, False),
        (lambda y=None, order=1, seed=0: None, False),
        (lambda data, order=1, *, seed=0: None, True),
        (lambda y, extra=None, order=1, *, seed=0: None, True),
        (lambda y, *, order=1, seed=0: None, True),
        (lambda y, order=2, *, seed=0: None, True),
        (lambda y, order=1, *, seed: None, True),
        (lambda y, order=1, *, seed=0, more: None, True),
        (lambda y, order=1: None, True),
    ],
)
def test_a_break_is_told_from_an_addition(now, breaks):
    before = surface.parameters(lambda y, order=1, *, seed=0: None)
    assert bool(surface.broken_calls(before, surface.parameters(now))) == breaks
