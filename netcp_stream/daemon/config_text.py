"""The starting config and the reference tables, both written from the settings' own models."""

import inspect
import json
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel

from netcp_stream.daemon.config import Config
from netcp_stream.files.settings import section_of

_PREAMBLE = """\
# NetCP's settings, each at its default. Uncomment those that you change, and check the result
# with `netcp check-config FILE`. Relative paths are relative to this file. The environment
# overrides it: NETCP_STATE sets `state`, and NETCP_MQTT__PASSWORD sets `password` under [mqtt].
"""


class _Setting(NamedTuple):
    key: str
    default: str | None  # as TOML; None if unset
    meaning: str


def starting_config() -> str:
    lines = [_PREAMBLE]
    for name, summary, settings in _tables():
        if name:
            lines += ["", f"[{name}]", *_comment(summary), ""]
        for key, default, meaning in settings:
            lines += [*_comment(meaning), f"#{key} = {default or ''}".rstrip(), ""]
    return "\n".join(lines)


def reference_tables() -> str:
    """Markdown for docs/configuration.md."""
    lines = []
    for name, summary, settings in _tables():
        lines += [f"### `[{name}]`", "", summary, ""] if name else ["### Top level", ""]
        lines += ["| Setting | Default | Meaning |", "|---|---|---|"]
        for key, default, meaning in settings:
            shown = f"`{default}`" if default else "unset"
            lines.append(f"| `{key}` | {shown} | {meaning.replace('|', '&#124;')} |")
        lines.append("")
    return "\n".join(lines)


def _tables() -> Iterator[tuple[str, str, list[_Setting]]]:
    yield "", "", _settings(Config)
    for name in Config.model_fields:
        if section := section_of(Config, name):
            summary = (inspect.getdoc(section) or "").split("\n\n")[0].replace("\n", " ")
            yield name, summary, _settings(section)


def _settings(model: type[BaseModel]) -> list[_Setting]:
    defaults = model()
    return [
        _Setting(key, _as_toml(getattr(defaults, key)), field.description or "")
        for key, field in model.model_fields.items()
        if not section_of(model, key)
    ]


def _as_toml(value: Any) -> str | None:
    if value is None:
        return None
    if isinstance(value, dict):
        pairs = (f"{json.dumps(key)} = {_as_toml(item)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    return json.dumps(value.as_posix() if isinstance(value, Path) else value)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")


if __name__ == "__main__":  # Rewrites the last section of the page that it is given.
    page = Path(sys.argv[1])
    prose, heading, _ = page.read_text(encoding="utf-8").partition("## Every setting\n")
    page.write_text(f"{prose}{heading}\n{reference_tables()}", encoding="utf-8")
