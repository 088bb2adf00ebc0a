"""Each alert as an HTTP POST, in order, retried until the receiver takes it or refuses it."""

import asyncio
import logging
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

import aiohttp
from pydantic import Field, SecretStr

from netcp_core.errors import InputError
from netcp_stream.files.settings import Section, read_secret
from netcp_stream.transports.base import Backlog, Backoff, Outgoing, Output
from netcp_stream.transports.endpoint import is_loopback, join_address
from netcp_stream.transports.throttle import ThrottledLog

log = logging.getLogger(__name__)

# The receiver objects to this alert itself, so sending it again would only hold up the rest.
_FINAL_STATUSES = frozenset({400, 409, 413, 415, 422})

Kind = Literal["change", "warning", "lead_lag", "event", "health", "exceedance"]


class WebhookSettings(Section):
    """POST each alert as JSON. The URL counts as a secret, since many hold a key."""

    url: SecretStr | None = Field(default=None, description="Where to post. Unset: no webhook.")
    url_file: Path | None = Field(default=None, description="File that holds the URL.")
    token: SecretStr | None = Field(default=None, description="Sent as a bearer token.")
    token_file: Path | None = Field(default=None, description="File that holds the token.")
    kinds: tuple[Kind, ...] = Field(
        default=("change", "warning", "lead_lag", "event", "health", "exceedance"),
        description="The kinds of alert to post.",
    )
    timeout_seconds: float = Field(default=10.0, gt=0, description="For one attempt.")
    max_backoff_seconds: float = Field(
        default=60.0, gt=0, description="Longest wait between attempts."
    )

    @property
    def enabled(self) -> bool:
        return self.url is not None or self.url_file is not None

    def target(self) -> tuple[str, str, dict[str, str]]:
        """The URL, the part of it that may be shown, and the request headers."""
        url = (read_secret(self.url, self.url_file, "webhook URL") or "").strip()
        try:
            parts = urlsplit(url)
            port = parts.port or {"http": 80, "https": 443}[parts.scheme]
            if parts.scheme not in ("http", "https") or not parts.hostname:
                raise ValueError
        except (ValueError, KeyError):
            raise InputError("webhook.url must be an http:// or https:// URL") from None
        headers = {"Content-Type": "application/json"}
        if token := read_secret(self.token, self.token_file, "webhook token"):
            if parts.username or not token.isprintable():
                raise InputError("the webhook token must be one line, and the URL without a user")
            headers["Authorization"] = f"Bearer {token}"
        return url, f"{parts.scheme}://{join_address(parts.hostname, port)}", headers


class WebhookOutput(Output):
    transport = "webhook"
    backlog: Backlog

    def __init__(self, settings: WebhookSettings, backlog: Backlog) -> None:
        self._target, shown, self._headers = settings.target()
        super().__init__(shown)
        self._settings = settings
        self._log = ThrottledLog(log)
        self.backlog = backlog
        self.connected = True  # Until an attempt fails.

    @property
    def exposes_secret(self) -> bool:
        parts = urlsplit(self._target)
        has_secret = bool(parts.password) or "Authorization" in self._headers
        return has_secret and parts.scheme == "http" and not is_loopback(parts.hostname or "")

    async def run(self) -> None:
        timeout = aiohttp.ClientTimeout(total=self._settings.timeout_seconds)
        async with aiohttp.ClientSession(headers=self._headers, timeout=timeout) as session:
            while True:
                for alert in await self.backlog.peek(100):
                    kind = alert.topic.split("/")[3]
                    backoff = Backoff(self._settings.max_backoff_seconds)
                    while kind in self._settings.kinds and not await self._post(session, alert):
                        await asyncio.sleep(backoff.next_wait())
                    self.backlog.confirm(alert.seq)

    async def _post(self, session: aiohttp.ClientSession, alert: Outgoing) -> bool:
        """Whether the alert is done with."""
        try:
            # A redirect would turn the POST into a GET, and the alert would seem delivered.
            request = session.post(self._target, data=alert.payload, allow_redirects=False)
            async with request as response:
                status = response.status
        except (aiohttp.ClientError, OSError, ValueError) as error:
            # Only a failure to connect is sure not to quote the URL.
            plain = isinstance(error, aiohttp.ClientConnectorError)
            return self._failed(str(error) if plain else type(error).__name__)
        if status in _FINAL_STATUSES:
            self.refused += 1
            self.dropped_alerts += 1
            text = "the webhook %s refused alert %d with HTTP %d; it is not sent again"
            self._log.warning("refused", text, self.url, alert.seq, status)
        elif not 200 <= status < 300:
            return self._failed(f"HTTP {status}")
        self.connected = True
        return True

    def _failed(self, cause: str) -> bool:
        self.failures += 1
        self.connected = False
        self._log.warning("failed", "the webhook %s failed: %s; trying again", self.url, cause)
        return False
