"""Cuts a release's whole surface down to what its users' manual shows."""

import re

_FOR_DEVELOPERS = {"architecture.md", "contributing.md"}
# The manual shows these, but they are workings. docs/upgrading.md gives the step when one changes.
_WORKINGS = {
    *("Batch", "Candidate", "Kept", "Proposer", "TickBlock", "Detector.process"),
    *("Detector.proposer", "Engine.take_seen", "EngineSettings.sightings"),
    *("Preset.impulse", "Preset.segments"),
}


class Manual:
    def __init__(self, root):
        pages = [root / "README.md", *root.glob("docs/*.md"), *root.glob("examples/**/*.py")]
        texts = {page.name: page.read_text() for page in pages if page.name not in _FOR_DEVELOPERS}
        entries = re.split(r"^### (\w+)\n", texts.pop("api.md", ""), flags=re.MULTILINE)
        self._entries = dict(zip(entries[1::2], map(_code, entries[2::2]), strict=True))
        self._pages = " ".join(
            it if name.endswith("py") else _code(it) for name, it in texts.items()
        )
        self._all = " ".join([self._pages, *self._entries.values()])

    def shows(self, word):
        return _has(self._all, word)

    def shows_name(self, name):
        """For `Class`, `function` or `Class.member`."""
        owner, _, member = name.partition(".")
        if {name, owner} & _WORKINGS or not (owner in self._entries or self.shows(owner)):
            return False
        return not member or self.shows_member(member) or _has(self._entries.get(owner, ""), member)

    def shows_member(self, member):
        return member.startswith("__") or bool(re.search(rf"[\w)\]]\.{member}\b", self._all))

    def cut(self, listed):
        """Flags and fields stay, since `--help` and the schemas are part of the manual."""
        python = {
            path: _without_workings(path.partition(":")[2], parameters)
            for path, parameters in listed["python"].items()
            if ("." not in path.partition(":")[0] or self.shows(path.replace(":", " import ")))
            and self.shows_name(path.partition(":")[2])
        }
        returned = {
            source: {name: it for name, it in members.items() if self.shows_member(name)}
            for source, members in listed["returned"].items()
            if self.shows(source.removesuffix("()").rpartition(".")[2])
        }
        routes = {
            route: status
            for route, status in listed["routes"].items()
            if route.split()[1].partition("?")[0] in self._all
        }
        metrics = list(filter(self._shows_metric, listed["metrics"]))
        return listed | {
            "python": python,
            "returned": returned,
            "routes": routes,
            "metrics": metrics,
        }

    def _shows_metric(self, line):
        name = re.match(r"netcp_(\w+?)(_total|_bucket|_count|_sum|_created)?\b", line)[1]
        value = line.partition("=")[2]
        names = [prefix + name + suffix for prefix in ("", "netcp_") for suffix in ("", "_total")]
        return any(map(self.shows, names)) and (not value or self.shows(value))


def _code(text):
    return " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL))


def _has(text, word):
    return bool(re.search(rf"\b{re.escape(word)}\b", text))


def _without_workings(name, parameters):
    """Arguments after one that may go are promised only by keyword."""
    if parameters is None:
        return None
    return ["*" if f"{name}.{it.partition('=')[0]}" in _WORKINGS else it for it in parameters]
