"""The manual's Python runs, its links lead somewhere, and its flags exist."""

import re
from pathlib import Path

import pytest
from typer.main import get_command

from netcp_cli.main import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAG = r"--[a-z][a-z0-9-]+"


@pytest.mark.parametrize("page", ["detectors.md", "fitting.md", "onsets.md"])
def test_the_python_runs(page, capsys):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    exec(code.replace("sweeps=2000", "sweeps=200"), {})
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def flags_of(command):
    return {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}


def misplaced_flags(text):
    """A flag belongs to the command that it follows. Alone, to some command that the page names."""
    root = get_command(app)
    takes = {name: flags_of(command) | {"--help"} for name, command in root.commands.items()}
    takes[""] = flags_of(root) | {"--help"}
    for path in (ROOT / "benchmarks").glob("*.py"):
        takes[f"benchmarks.{path.stem}"] = set(re.findall(rf'"({FLAG})"', path.read_text()))
    takes["benchmarks"] = takes["make benchmark"] = takes["benchmarks.__main__"]

    fenced = re.compile(r"```(\w*)\n(.*?)```", re.DOTALL)
    code = (code for language, code in fenced.findall(text) if language in ("", "sh"))
    lines = re.sub(r"\s#.*", "", "".join(code).replace("\\\n", "")).splitlines()
    spans = re.findall(r"`([^`]+)`", fenced.sub("", text))
    written = [read_command(part, takes) for each in lines + spans for part in each.split(" | ")]
    named = {name for name, _ in written if name in takes}
    alone = set().union(*(takes[name] for name in named))
    return [
        f"{name or ''} {flag}".strip()
        for name, flags in written
        for flag in flags
        if flag not in (alone if name is None else takes.get(name, ()))
    ]


def read_command(text, known):
    """The command and its flags. None if it is only flags, and no flags for another program."""
    flags, first = re.findall(rf"(?<![\w-]){FLAG}", text), "".join(text.split()[:1])
    if ours := re.search(r"\bnetcp\s+([a-z-]*?)(?:\s|$|(?=--))", text):
        return ours[1], flags
    if ours := re.search(r"-m (benchmarks[.\w]*)|(make benchmark)", text):
        return ours[1] or ours[2], flags
    for name in (first, f"benchmarks.{first}"):
        if name and name in known:
            return name, flags
    return None, flags if first.startswith("--") else []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_flag_is_one_of_the_command_that_it_is_written_with(page):
    assert misplaced_flags(page.read_text()) == []


@pytest.mark.parametrize(
    ("text", "misplaced"),
    [
        ("`netcp fit a --budget 2`, `netcp --version` and `pip install --upgrade x`", []),
        ("`netcp serve --budget 2`, not `netcp fit`", ["serve --budget"]),
        ("`watch --speed 2`", ["watch --speed"]),
        ("```sh\nnetcp watch \\\n  --speed 2  # --json\n```", ["watch --speed"]),
        ("`netcp watch` takes `--json` and `--speed`", ["--speed"]),
        ("`python -m benchmarks.restarts --quick --budget`", ["benchmarks.restarts --budget"]),
    ],
)
def test_a_flag_of_another_command_is_caught(text, misplaced):
    assert misplaced_flags(text) == misplaced
