"""Requests to the webhook's address. Of that only the host and port ever leave this module."""

import asyncio
import re
import time
from contextlib import suppress
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple, Self
from urllib.parse import urlsplit
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

import aiohttp
import orjson

from netcp_core.errors import InputError
from netcp_stream.files.settings import read_secret
from netcp_stream.transports.endpoint import is_loopback, join_address
from netcp_stream.transports.webhook.settings import WebhookSettings

_FAULTS = (aiohttp.ClientError, OSError, ValueError)
_ALERTS_API = "/api/v2/alerts"
_LONGEST_RETRY_AFTER = 3600.0  # A garbled header must not stop the paging for good.
_ASKING_SECONDS = 1.0  # A page waits for the answer.
_MAX_ANSWER_BYTES = 4 * 2**20


class Answer(NamedTuple):
    """`problem` is empty if the post was taken. If it was `refused`, another might be taken."""

    problem: str = ""
    refused: bool = False
    status: int = 0


class Receiver:
    """Making one checks the settings. Requests are made inside `async with`."""

    def __init__(self, settings: WebhookSettings, spacing: float = 0.0) -> None:
        url = (read_secret(settings.url, settings.url_file, "webhook URL") or "").strip()
        try:
            parts = urlsplit(url)
            port = parts.port or {"http": 80, "https": 443}[parts.scheme]
            if parts.scheme not in ("http", "https") or not parts.hostname:
                raise ValueError
        except (ValueError, KeyError):
            raise InputError("webhook.url must be an http:// or https:// URL") from None
        self._headers = {"Content-Type": "application/json"}
        if token := read_secret(settings.token, settings.token_file, "webhook token"):
            if parts.username or not token.isprintable():
                raise InputError("the webhook token must be one line, and the URL without a user")
            self._headers["Authorization"] = f"Bearer {token}"
        if settings.format == "alertmanager":
            root = parts.path.rstrip("/").removesuffix(_ALERTS_API)
            parts = parts._replace(path=root + _ALERTS_API)
            url = parts.geturl()
        self.shown = f"{parts.scheme}://{join_address(parts.hostname or '', port)}"
        has_secret = bool(token or parts.password or settings.format == "slack")
        in_clear = parts.scheme == "http" and not is_loopback(parts.hostname or "")
        self.exposes_secret = has_secret and in_clear
        self._url, self._secrets = url, f"{url} {token}"
        self._proxy = proxy_for(url)
        self._timeout, self._spacing = settings.timeout_seconds, spacing
        self._not_before = 0.0

    async def __aenter__(self) -> Self:
        self._session = aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=self._timeout))
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._session.close()

    async def wait_for_turn(self) -> None:
        """Until the spacing of posts, and any `Retry-After`, allow another."""
        await asyncio.sleep(self._not_before - time.monotonic())

    async def post(self, body: Any) -> Answer:
        options: dict[str, Any] = {"data": orjson.dumps(body), "headers": self._headers}
        options["proxy"] = self._proxy
        try:
            # A redirect would turn the POST into a GET, and the alert would seem delivered.
            async with self._session.post(self._url, allow_redirects=False, **options) as response:
                status, wait = response.status, _seconds(response.headers.get("Retry-After", ""))
                self._not_before = time.monotonic() + max(wait, self._spacing)
                if 200 <= status < 300:
                    return Answer()
                problem = f"HTTP {status}{self._error_code(await response.content.read(100))}"
                return Answer(problem, status != 429 and wait <= 0, status)
        except aiohttp.ClientHttpProxyError as error:
            return Answer(f"the proxy answered HTTP {error.status}")
        except aiohttp.ClientConnectorError as error:
            return Answer(str(error))  # Only this one is sure not to quote the URL.
        except _FAULTS as error:
            return Answer(type(error).__name__, refused=True)

    def _error_code(self, content: bytes) -> str:
        """Such as Slack's `channel_is_archived`. Other text may repeat the address."""
        code = content.decode(errors="replace").strip()
        is_plain = re.fullmatch(r"[a-z]+(_[a-z]+)+", code) and code not in self._secrets
        return f" ({code})" if is_plain else ""

    async def alertmanager_status(self) -> Any:
        url = self._url.replace(_ALERTS_API, "/api/v2/status")
        return await self.ask(url, self._headers)

    async def ask(self, url: str, headers: dict[str, str] | None = None) -> Any:
        """The JSON at an address, or None if it is not given promptly."""
        timeout = aiohttp.ClientTimeout(total=_ASKING_SECONDS)
        with suppress(*_FAULTS):
            request = self._session.get(
                url, headers=headers, timeout=timeout, allow_redirects=False, proxy=proxy_for(url)
            )
            async with request as response:
                try:
                    await response.content.readexactly(_MAX_ANSWER_BYTES)
                except asyncio.IncompleteReadError as whole:
                    return orjson.loads(whole.partial)
        return None


def proxy_for(url: str) -> str | None:
    """By HTTPS_PROXY and NO_PROXY. Only a tunnel is used, so the proxy reads no token or alert.

    aiohttp's `trust_env` would also send plain HTTP that way, and add passwords from `.netrc`.
    """
    parts, proxy = urlsplit(url), getproxies_environment().get("https")
    if not proxy or parts.scheme != "https" or is_loopback(host := parts.hostname or ""):
        return None
    if proxy_bypass_environment(join_address(host, parts.port or 443)):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _seconds(retry_after: str) -> float:
    """The header is a number of seconds or a date (RFC 9110, 10.2.3)."""
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", retry_after):
        return min(float(retry_after), _LONGEST_RETRY_AFTER)
    with suppress(ValueError, OverflowError):
        date = parsedate_to_datetime(retry_after)
        wait = date.replace(tzinfo=date.tzinfo or UTC).timestamp() - time.time()
        return min(wait, _LONGEST_RETRY_AFTER)
    return 0.0
