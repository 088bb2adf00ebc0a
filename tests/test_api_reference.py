"""The API reference is whole and current, and its examples give what they show."""

import doctest
import re

import pytest

from docs.write_api import (
    ALIASES,
    OPENING,
    PACKAGES,
    PAGE,
    page,
    parameters_of,
    parse,
    public_names,
)
from tests.support.daemon import Daemon

PUBLIC = {
    name: thing
    for package in PACKAGES
    for name, thing in public_names(package).items()
    if name not in ALIASES
}
EXAMPLES = {name: example for name, thing in PUBLIC.items() if (example := parse(thing)[2])}
CLIENTS = ("Sender", "subscribe")


def run(example):
    names = {}
    exec(re.search(r"```python\n(.*?)```", OPENING, re.DOTALL)[1], names)
    test = doctest.DocTestParser().get_doctest(example, names, "the example", None, 0)
    assert not doctest.DocTestRunner(verbose=False).run(test).failed


def test_the_page_is_current():
    assert PAGE.read_text(encoding="utf-8") == page(), "run python docs/write_api.py"


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_is_described_and_there_is_an_example(name):
    prose, meanings, example = parse(PUBLIC[name])
    described = [each for names in meanings for each in names.split(", ")]
    assert sorted(described) == sorted(each.name for each in parameters_of(PUBLIC[name]))
    assert example or re.search(r"See\s`(\w+)`\sfor\san\sexample", prose)[1] in EXAMPLES


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name not in CLIENTS])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(EXAMPLES[name])


def test_the_examples_of_clients_run(tmp_path):
    """Only the ports differ."""
    with Daemon(tmp_path) as daemon:
        for name in CLIENTS:
            example = EXAMPLES[name].replace("tcp://127.0.0.1:7550", daemon.ingest)
            run(example.replace("tcp://127.0.0.1:7551", daemon.publish))
