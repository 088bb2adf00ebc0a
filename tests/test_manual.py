"""The manual's commands and code run, and its links lead somewhere."""

import gzip
import re
import shlex
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest
from typer.main import get_command

from netcp_cli.main import app
from tests.support.commands import netcp
from tests.support.daemon import NETCP, Daemon, wait_until

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAG = r"--[a-z][a-z0-9-]+"
STORIES = [f"docs/story-{name}.md" for name in ("seismic", "eeg", "river")]
RECORDINGS = {
    "quake.mseed": "parkfield/raw.mseed",
    "swarm.mseed": "bardarbunga/bardarbunga_20140824.mseed",
    "stations.csv": "bardarbunga/stations.csv",
    "network.csv": "italy/stations.csv",
    "limits.csv": "wangsuk/thresholds.csv",
    "pump.csv": "skab/valve1/1.csv",
    **{f"seizure{k}.edf": f"siena/seizure/PN00-{k}.edf.gz" for k in range(1, 6)},
}
# The rows of long tables that stand for the whole, to keep the tests quick.
EXTRACTS = {
    "history.csv": ("italy/train.csv.gz", slice(0, 300)),
    "today.csv": ("italy/test.csv.gz", slice(0, 100)),
    "past.csv": ("wangsuk/train.csv.gz", slice(-4_500, None)),
    "recent.csv": ("wangsuk/test.csv.gz", slice(6_800, 8_200)),
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def commands(page):
    """As written, but that fits are short and replays fast."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", "")
    lines = re.sub(r"--speed \d+", "--speed max", re.sub(r"--budget \d+", "--sweeps 40", lines))
    return [shlex.split(line, comments=True) for line in lines.splitlines()]


@pytest.fixture
def folder(data, tmp_path, monkeypatch):
    for name, path in RECORDINGS.items():
        (tmp_path / name).symlink_to(data / path)
    for name, (path, part) in EXTRACTS.items():
        heading, *rows = gzip.decompress((data / path).read_bytes()).splitlines(keepends=True)
        (tmp_path / name).write_bytes(b"".join([heading, *rows[part]]))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run_commands(page, folder):
    """Only the ports differ. `make` is asked what it would do, since it is what runs this test."""
    with ExitStack() as running:
        for program, name, *rest in commands(page):
            if program == "make":
                plan = subprocess.check_output(["make", "-n", "-C", ROOT, name], text=True)
                assert {"demo": "netcp demo", "test": "pytest"}[name] in plan
            elif name == "serve":
                daemon = running.enter_context(Daemon(folder, *rest))
            elif name == "watch":
                pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
                watch = subprocess.Popen([*NETCP, name, daemon.publish, *rest], **pipes)
                running.enter_context(watch)
                running.callback(watch.terminate)
                wait_until(lambda log=watch.stderr: "online" in log.readline())
            elif name == "replay":
                netcp(name, *rest, "--to", daemon.ingest)
                assert "change" in watch.stdout.readline()
            else:
                printed = netcp(name, *rest)
                assert "came true" in printed if name == "detect" and "--graph" in rest else printed
                assert all((folder / word).exists() for word in rest if re.search(r"\.\w+$", word))


@pytest.mark.parametrize("page", ["README.md", *STORIES, "docs/fitting.md", "docs/onsets.md"])
def test_the_commands_and_then_the_python_run(page, folder, capsys):
    """The commands of the last two pages only show forms, on files that nobody has."""
    if page in ("README.md", *STORIES):
        run_commands(page, folder)
    capsys.readouterr()
    (code,) = blocks(page, "python")
    exec(code, {})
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
