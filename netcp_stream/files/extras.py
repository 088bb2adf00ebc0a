"""Libraries that only some users need, which are installed as extras."""

from importlib import import_module
from typing import Any

from netcp_core.errors import InputError


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """The module, or an error that gives the command which installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs the {extra} extra: pip install 'netcp[{extra}]'"
        ) from None
