"""Lists what programs can depend on, as plain data, for whichever NetCP is imported.

A promise is a line of text, so a later version keeps its promises if it lists every earlier line.
"""

import ast
import dataclasses
import importlib
import inspect
import json
import textwrap
from collections import defaultdict

import typer.main

from netcp_cli.main import app

PACKAGES = ("netcp_core", "netcp_stream", "replay_tools")
_CONTAINER_METHODS = {"__iter__", "__aiter__", "__enter__", "__aenter__", "__len__", "__call__"}
_OPEN_LABELS = {"channel", "endpoint", "output", "le", "version", "source"}


def find(path):
    """The object named `module:name` or `module:name.member`."""
    module, _, names = path.partition(":")
    found = importlib.import_module(module)
    for name in filter(None, names.split(".")):
        found = getattr(found, name)
    return found


def parameters(function):
    """In order: `name`, `name=default`, `*name` and `**name`, with `*` before the keyword-only."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None
    listed = []
    for name, parameter in signature.parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and not any("*" in each for each in listed):
            listed.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}
        if name != "self":
            listed.append(stars.get(parameter.kind, "") + name + _default(parameter.default))
    return listed


def _default(value):
    if value is inspect.Parameter.empty:
        return ""
    is_plain = value is None or type(value) in (bool, int, float, str) or value == ()
    return f"={value!r}" if is_plain else "=..."


def members(kind):
    """A class's public methods with their parameters, and its fields and properties with None."""
    names = set(getattr(kind, "model_fields", ()))
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for base in kind.__mro__:
        if base.__module__.startswith(PACKAGES):
            names |= vars(base).keys() | _assigned_to_self(base)
    public = {name for name in names if not name.startswith(("_", "model_"))}
    public |= names & _CONTAINER_METHODS
    found = {name: getattr(kind, name, None) for name in sorted(public)}
    return {name: parameters(it) if inspect.isroutine(it) else None for name, it in found.items()}


def _assigned_to_self(kind):
    return {
        node.attr
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(kind))))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and getattr(node.value, "id", None) == "self"
    }


def broken_calls(before, now):
    """The ways in which a call that suited the parameters `before` could fail with those `now`."""
    if before is None:
        return []
    if now is None:
        return ["it can no longer be called"]
    old, new = _by_name(before), _by_name(now)
    faults = [f"{name} is gone" for name in old.keys() - new.keys() if name[0] != "*"]
    faults += [
        f"{name} defaulted to {default}"
        for name, default in old.items()
        if default and name in new and new[name] != default and (default != "..." or not new[name])
    ]
    faults += [f"{n} is required" for n in new.keys() - old.keys() if not new[n] and n[0] != "*"]
    if _positional(now)[: len(_positional(before))] != _positional(before):
        faults.append(f"the order was {_positional(before)}")
    return faults


def _by_name(listed):
    return dict(each.partition("=")[::2] for each in listed)


def _positional(listed):
    names = list(_by_name(listed))
    return names[: next((k for k, name in enumerate(names) if name[0] == "*"), None)]


def commands(hidden=True):
    """By command: its `flags` and arguments with what each takes, and those that are `required`."""
    group = typer.main.get_command(app)
    every = {"": group, **group.commands}
    return {
        name: _command(each, hidden) for name, each in every.items() if hidden or not each.hidden
    }


def _command(command, hidden):
    flags, required, arguments = [], [], 0
    for parameter in (each for each in command.params if hidden or not each.hidden):
        names = [*parameter.opts, *parameter.secondary_opts]
        if not names[0].startswith("-"):
            names, arguments = [f"argument {arguments + 1}"], arguments + 1
        takes = "" if getattr(parameter, "is_flag", False) else " VALUE"
        flags += [name + takes for name in names]
        flags += [f"{names[0]} repeats"] * (parameter.multiple or parameter.nargs == -1)
        flags += [f"{names[0]} from {parameter.envvar}"] * bool(parameter.envvar)
        required += names[:1] * parameter.required
    return {"flags": flags, "required": required}


def metrics(families):
    """Each metric's type, its series' label names, and the values of labels with a fixed set."""
    lines = set()
    for family in (each for each in families if each.name.startswith("netcp_")):
        lines.add(f"{family.name} is a {family.type}")
        for sample in family.samples:
            lines.add(f"{sample.name}{{{','.join(sorted(sample.labels))}}}")
            closed = sample.labels.keys() - _OPEN_LABELS
            lines |= {f"{sample.name} has {label}={sample.labels[label]}" for label in closed}
    return sorted(lines)


def fields(bodies):
    """The fields that some of these JSON bodies have, with their types, and those that all have."""
    each = [set(_typed_paths(body, "")) for body in bodies]
    always = set.intersection(*({line.partition(" ")[0] for line in lines} for lines in each))
    return sorted(set.union(*each) | {f"{path} always" for path in always})


def _typed_paths(value, path):
    kinds = {bool: "boolean", int: "number", float: "number", str: "text"}
    if isinstance(value, dict):
        is_by_channel = path in ("channels", "positions")
        for key, item in value.items():
            yield from _typed_paths(item, f"{path}.{'*' if is_by_channel else key}".lstrip("."))
    elif isinstance(value, list):
        for item in value:
            yield from _typed_paths(item, f"{path}[]")
    elif value is not None:
        yield f"{path} {kinds[type(value)]}"


def topics(messages):
    """`fields` for each topic, from (topic, body) pairs. Channels' names become `+`."""
    bodies = defaultdict(list)
    for topic, body in messages:
        levels = topic.split("/")
        bodies["/".join(levels[:4] + ["+"] * len(levels[4:]))].append(body)
    return {topic: fields(bodies[topic]) for topic in sorted(bodies)}


def schemas(folder):
    """Every field and listed value that the JSON Schemas describe, however rarely it is sent."""
    documents = {path.name: json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))}

    def walk(schema, file, path):
        if "$ref" in schema:
            other, _, pointer = schema["$ref"].partition("#")
            target = documents[other or file]
            for key in pointer.split("/")[1:]:
                target = target[key]
            yield from walk(target, other or file, path)
        yield path
        yield from (f"{path} may be {value}" for value in schema.get("enum", ()))
        for name, inner in schema.get("properties", {}).items():
            yield from walk(inner, file, f"{path}.{name}")
        for key in ("items", "additionalProperties"):
            if isinstance(schema.get(key), dict):
                yield from walk(schema[key], file, f"{path}[]")
        for inner in (each for key in ("allOf", "anyOf", "oneOf") for each in schema.get(key, ())):
            yield from walk(inner, file, path)

    names = [name for name in documents if name != "common.json"]
    return sorted({line for name in names for line in walk(documents[name], name, name[:-5])})
