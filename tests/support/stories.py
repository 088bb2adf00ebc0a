"""Follows a page of the manual as its reader would: saves its files, and runs its commands."""

import gzip
import multiprocessing
import multiprocessing.forkserver
import os
import re
import shlex
from collections import defaultdict
from contextlib import ExitStack, chdir
from pathlib import Path

from netcp_cli.main import app
from tests.support.commands import netcp
from tests.support.daemon import Probe, free_port, wait_until

ROOT = Path(__file__).parents[2]
RECORDINGS = {
    "ridgecrest.mseed": "shaking/ridgecrest.mseed",
    "stations.csv": "shaking/ridgecrest.stations.csv",
    "network.csv": "italy/stations.csv",
    **{f"seizure{k}.edf": f"siena/seizure/PN00-{k}.edf.gz" for k in range(1, 6)},
}
# The rows of long tables that stand for the whole, to keep the tests quick.
EXTRACTS = {
    "history.csv": ("italy/train.csv.gz", slice(0, 300)),
    "today.csv": ("italy/test.csv.gz", slice(0, 100)),
    "past.csv": ("wangsuk/train.csv.gz", slice(-4_500, None)),
    "recent.csv": ("wangsuk/test.csv.gz", slice(7_400, 8_200)),
    "ordinary.csv": ("lathe/train.csv.gz", slice(0, 1_800)),
    "fault.csv": ("lathe/faults/20.csv.gz", slice(None)),
}


def lay_out(data, folder):
    """The files that a reader brings, and those that one page takes from another."""
    for name, path in RECORDINGS.items():
        (folder / name).symlink_to(data / path)
    for name, (path, part) in EXTRACTS.items():
        heading, *rows = gzip.decompress((data / path).read_bytes()).splitlines(keepends=True)
        (folder / name).write_bytes(b"".join([heading, *rows[part]]))
    for page in ("story-seismic.md", "story-river.md"):
        for name, content in files_of((ROOT / "docs" / page).read_text()):
            if name.endswith(".csv"):
                (folder / name).write_text(content)


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def files_of(text):
    """A block of TOML or CSV is the file of that kind that the text last named."""
    for block in re.finditer(r"```(toml|csv)\n(.*?)```", text, re.DOTALL):
        yield re.findall(rf"`(\w+\.{block[1]})`", text[: block.start()])[-1], block[2]


def commands_of(text):
    """The environment and the arguments of each `netcp` command."""
    for line in "".join(blocks(text, "sh")).splitlines():
        words = shlex.split(line, comments=True)
        if "netcp" in words:
            at = words.index("netcp")
            yield dict(word.split("=", 1) for word in words[:at]), words[at + 1 :]


def _run_forked(arguments, environment, log):
    os.environ.update(environment)
    with log.open("a") as file:
        for descriptor in (1, 2):
            os.dup2(file.fileno(), descriptor)
    app(arguments)


class Terminal(Probe):
    """A command that runs until it is stopped. It is forked, since a start costs seconds."""

    def __init__(self, arguments, environment, log):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__, "tests.support.preloaded"])
        with chdir(ROOT):
            multiprocessing.forkserver.ensure_running()
        is_daemon = arguments[0] == "serve"
        self.http = is_daemon and "http://" + arguments[arguments.index("--http") + 1]
        self._log = log
        log.touch()
        self._process = context.Process(target=_run_forked, args=[arguments, environment, log])
        self._process.start()

    @property
    def printed(self):
        return self._log.read_text()

    def is_ready(self):
        assert self._process.is_alive(), self.printed
        try:
            return self.request("/readyz")[0] == 200 if self.http else "online" in self.printed
        except OSError:
            return False

    def stop(self):
        self._process.kill()
        self._process.join()


class Story(ExitStack):
    """Runs in the current folder, as written but that ports differ and fits and replays are quick.

    `servers` maps the page's ports to those of a broker or an Alertmanager that is running.
    """

    def __init__(self, page, servers=()):
        super().__init__()
        self._ports = defaultdict(free_port, servers)
        self._text = re.sub(r"127\.0\.0\.1:(\d+)", self._moved, (ROOT / page).read_text())
        self._text = re.sub(r"--budget \d+", "--sweeps 40", self._text)
        self._text = re.sub(r"--speed \d+", "--speed max", self._text)
        self.printed, self.terminals = defaultdict(str), []

    def _moved(self, address):
        return self._address(int(address[1]))

    def _address(self, port):
        return f"127.0.0.1:{self._ports[port]}"

    def _defaults(self, arguments):
        """The addresses that the command leaves to their defaults."""
        if "mqtt://127" in self._text:
            return []
        ingest, publish = (f"tcp://{self._address(port)}" for port in (7550, 7551))
        serve = ["--ingest", ingest, "--publish", publish, "--http", self._address(7552)]
        return {"serve": serve, "watch": [publish], "replay": ["--to", ingest]}.get(
            arguments[0], []
        )

    def run_commands(self):
        for name, content in files_of(self._text):
            Path(name).write_text(content)
        for environment, arguments in commands_of(self._text):
            arguments += self._defaults(arguments)
            if arguments[0] in ("serve", "watch"):
                log = Path(f"terminal-{len(self.terminals)}.log").resolve()
                self.terminals.append(Terminal(arguments, environment, log))
                self.callback(self.terminals[-1].stop)
                continue
            wait_until(lambda: all(each.is_ready() for each in self.terminals), 500, 0.1)
            self.printed[arguments[0]] += netcp(*arguments)
            files = [word for word in arguments if re.fullmatch(r"\w+\.[a-z]+", word)]
            assert all(Path(name).exists() for name in files)

    def run_python(self):
        (code,) = blocks(self._text, "python")
        exec(code, {})
