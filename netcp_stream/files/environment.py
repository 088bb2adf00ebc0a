"""Settings from environment variables.

`NETCP_MQTT__PASSWORD` sets `password` in the section `[mqtt]`, and `NETCP_STATE` sets the
top-level `state`. pydantic-settings nests them. What is added here is lists that need no JSON, and
an error for a misspelt name, which it would pass over.
"""

import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel
from pydantic_settings import EnvSettingsSource, SettingsError

from netcp_core.errors import InputError
from netcp_stream.files.settings import section_of, suggestion

PREFIX = "NETCP_"

_SCHEME = r"\s*[A-Za-z][\w+.-]*://"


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
