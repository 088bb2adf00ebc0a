"""What the daemon's config and the client's credentials share: sections, secrets and errors."""

import difflib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_origin

from pydantic import BaseModel, ConfigDict, SecretStr, ValidationError

from netcp_core.errors import InputError
from netcp_stream.files.text import decode_text

MAX_FILE_BYTES = 4 * 2**20

Model = TypeVar("Model", bound=BaseModel)


class Section(BaseModel):
    """A table of the config file. A misspelt key is an error, and never a silent default."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def read_small_file(path: Path, what: str, limit: int = MAX_FILE_BYTES) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read the {what} {path}: {error.strerror}") from None
    if len(content) > limit:
        raise InputError(f"{path} is too large for a {what}: over {limit >> 20} MiB")
    return decode_text(content, str(path))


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
