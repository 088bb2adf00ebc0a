"""Telling a daemon that an incident is routine."""

import urllib.request
from http.client import HTTPException
from urllib.parse import quote

from netcp_core.errors import InputError
from netcp_stream.alerts.display import printable
from netcp_stream.client.sequence import plain_opener


def mark_routine(http: str, incident: str, token: str) -> str:
    """The daemon's answer. Raises InputError with the cause if it does not agree."""
    url = f"{http.rstrip('/')}/incidents/{quote(incident, safe='')}/routine"
    if not token.isprintable():
        raise InputError("the HTTP token must be one line")
    try:
        request = urllib.request.Request(url, b"", {"Authorization": f"Bearer {token}"})
        with plain_opener().open(request, timeout=60) as response:
            status, text = response.status, response.read(500).decode(errors="replace").strip()
    except (OSError, ValueError, HTTPException) as error:
        raise InputError(
            f"no daemon answers at {http}: {getattr(error, 'reason', error)}"
        ) from None
    if status != 200:
        raise InputError(printable(f"{http} answered {status}: {text}"))
    return printable(text)
