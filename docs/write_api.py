"""Writes api.md from the docstrings of the public names: `python docs/write_api.py`."""

import importlib
import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("api.md")
PACKAGES = ("netcp_stream", "replay_tools", "netcp_core")
OPENING = """\
# API reference

These are all the public names of NetCP's three libraries. A *tick* is the model's time step, and a
*row* is a channel's number in a detector or a window. The examples assume these imports:

```python
import numpy as np

import netcp_core as nc
import netcp_stream as ns
import replay_tools as rt
```
"""
# A type alias can have no docstring.
ALIASES = {
    "Kept": "Marks an attribute of a `Detector` to be saved in checkpoints, as in "
    "`levels: Kept[dict[int, float]]`. See [your own detector](detectors.md#many-channels-at-once)."
}


def public_names(package: str) -> dict[str, Any]:
    module = importlib.import_module(package)
    return {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}


def parameters_of(thing: Any) -> list[inspect.Parameter]:
    """None for a class that users are handed and never make themselves."""
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    if is_error or getattr(thing, "_is_protocol", False) or "Made by " in (thing.__doc__ or ""):
        return []
    return [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]


def parse(thing: Any) -> tuple[str, dict[str, str], str]:
    """A docstring's prose, its arguments by their comma-separated names, and its example."""
    text, prompt, example = (inspect.getdoc(thing) or "").partition(">>> ")
    prose, _, listed = text.partition("Args:\n")
    arguments = re.findall(r"^ {4}([\w, ]+): (.*(?:\n {8}.*)*)", listed, re.MULTILINE)
    meanings = {names: " ".join(meaning.split()) for names, meaning in arguments}
    return prose.strip(), meanings, prompt + example


def call(name: str, thing: Any) -> str:
    """The signature without its annotations, which the arguments' descriptions put into words."""
    bare = [each.replace(annotation=each.empty) for each in parameters_of(thing)]
    for k, each in enumerate(bare):
        if each.default is not each.empty and len(repr(each.default)) > 30:
            bare[k] = each.replace(default=...)
    return re.sub("Ellipsis|<factory>", "...", f"{name}{inspect.Signature(bare)}")


def summary(member: Any) -> str:
    return " ".join(member.__doc__.split("\n\n")[0].split())


def members(thing: type) -> Iterator[str]:
    """The methods and properties that it documents itself."""
    for name, member in vars(thing).items():
        is_value = isinstance(member, property | cached_property)
        is_method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
        if (is_value or is_method) and member.__doc__ and not name.startswith("_"):
            shown = name if is_value else call(name, getattr(thing, name))
            yield f"- `{shown}`: {summary(member)}"


def entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### {name}"
    if name in ALIASES:
        yield ALIASES[name]
        return
    prose, meanings, example = parse(thing)
    if parameters_of(thing):
        yield f"`{call(name, thing)}`"
    yield re.sub(r"\s+See\s`\w+`\sfor\san\sexample\.", "", prose)
    if meanings:
        rows = (f"- `{names.replace(', ', '`, `')}`: {text}" for names, text in meanings.items())
        yield "\n".join(rows)
    if inspect.isclass(thing) and (listed := "\n".join(members(thing))):
        yield f"Members:\n\n{listed}"
    if example:
        yield f"```pycon\n{example}\n```"


def page() -> str:
    blocks = [OPENING.rstrip()]
    for package in PACKAGES:
        names = public_names(package)
        blocks += [f"## {package}", str(importlib.import_module(package).__doc__).strip()]
        blocks.append(", ".join(f"[{name}](#{name.lower()})" for name in names))
        for name, thing in names.items():
            blocks += entry(name, thing)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
