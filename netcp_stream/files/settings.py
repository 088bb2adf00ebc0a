"""What the daemon's config and the client's credentials share: sections, secrets and errors.

Any setting may come from the environment: `NETCP_MQTT__PASSWORD` sets `password` in the section
`[mqtt]`. pydantic-settings nests the variables. Added here are lists that need no JSON, and an
error for a misspelt name, which it would pass over.
"""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_origin

from pydantic import BaseModel, ConfigDict, SecretStr, ValidationError
from pydantic_settings import EnvSettingsSource, SettingsError

from netcp_core.errors import InputError
from netcp_stream.files.text import read_small_file

Model = TypeVar("Model", bound=BaseModel)

PREFIX = "NETCP_"

_SCHEME = r"\s*[A-Za-z][\w+.-]*://"


class Section(BaseModel):
    """A table of the config file. A misspelt key is an error, and never a silent default."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def read_secret(value: SecretStr | None, path: Path | None, what: str) -> str | None:
    """A secret that was given directly or in a file, whose line ending is no part of it."""
    if value is not None and path is not None:
        raise InputError(f"the {what} is given both directly and as a file: keep one")
    if path is not None:
        secret = read_small_file(path, f"{what} file").strip("\r\n")
    elif value is not None:
        secret = value.get_secret_value()
    else:
        return None
    if not secret:
        raise InputError(f"the {what} is empty")
    return secret


def section_of(model: type[BaseModel], key: str) -> type[BaseModel] | None:
    """The model of the table `key`, or None if `key` is a plain setting or unknown."""
    kind: Any = model.model_fields[key].annotation if key in model.model_fields else None
    is_class = isinstance(kind, type) and get_origin(kind) is None
    return kind if is_class and issubclass(kind, BaseModel) else None


def validate(model: type[Model], values: Mapping[str, Any], origin: str) -> Model:
    """Raises one line that names each fault. It never quotes a value, which may be a secret."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        faults = "; ".join(_describe(model, fault) for fault in error.errors()[:5])
        raise InputError(f"{origin}: {faults}") from None


def _describe(model: type[BaseModel], fault: Mapping[str, Any]) -> str:
    place = [str(part) for part in fault["loc"]]
    where = ".".join(place)
    if fault["type"] == "extra_forbidden":
        table = section_of(model, place[0]) or model
        return f"{where} is not a setting{suggestion(place[-1], table) or _home(place[-1], model)}"
    if fault["type"] == "model_type":
        return f"{where} must be a table, written [{where}]"
    cause = fault["msg"].removeprefix("Value error, ").replace("valid tuple", "list")
    return f"{where}: {cause}" if where else cause


def suggestion(key: str, model: type[BaseModel]) -> str:
    close = difflib.get_close_matches(key, model.model_fields, n=1, cutoff=0.75)
    return f" (did you mean {close[0]}?)" if close else ""


def _home(key: str, model: type[BaseModel]) -> str:
    """Where a key that stands in the wrong table belongs."""
    if key in model.model_fields:
        return " (it belongs above the first table)"
    for name in model.model_fields:
        section = section_of(model, name)
        if section and key in section.model_fields:
            return f" (it belongs under [{name}])"
    return ""


def from_environment(
    model: type[BaseModel], prefix: str = PREFIX, environment: Mapping[str, str] = os.environ
) -> dict[str, Any]:
    """The settings of `model` that the environment gives. An empty variable counts as unset."""
    ours = {
        variable: text
        for variable, text in environment.items()
        if text and variable.startswith(prefix) and _is_setting(variable, prefix, model)
    }
    try:
        return _Variables(model, prefix, ours)()
    except SettingsError as error:
        raise InputError(str(error.__cause__ or error)) from None


def _is_setting(variable: str, prefix: str, model: type[BaseModel]) -> bool:
    """False only for a name such as NETCP_PORT, which another program may own."""
    key, nested, _ = variable[len(prefix) :].lower().partition("__")
    section = section_of(model, key)
    if nested and section:
        return _is_setting(variable, f"{prefix}{key}__", section)
    if key in model.model_fields and not nested and not section:
        return True
    if nested or prefix != PREFIX:
        raise InputError(f"{variable} is not a setting{suggestion(key, model)}")
    return False


class _Variables(EnvSettingsSource):
    def __init__(self, model: Any, prefix: str, variables: Mapping[str, str]) -> None:
        super().__init__(model, env_prefix=prefix, env_nested_delimiter="__")
        self.env_vars = {variable.lower(): text for variable, text in variables.items()}
        self._holders = {text: variable for variable, text in variables.items()}

    def decode_complex_value(self, field_name: str, field: Any, value: str) -> Any:
        if not value.lstrip().startswith(("[", "{")):
            return _split(value)
        try:
            return tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            variable = self._holders[value]
            raise InputError(f'{variable} must be a list such as a,b or ["a", "b"]') from None


def _split(text: str) -> list[str]:
    """At each comma, but a URL keeps its own: it ends only where the next one begins."""
    separator = f",(?={_SCHEME})" if re.match(_SCHEME, text) else ","
    return [item.strip() for item in re.split(separator, text)]
