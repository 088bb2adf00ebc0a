"""Reads the config and its tables again while the daemon runs. A bad file changes nothing."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from prometheus_client import CollectorRegistry, Gauge

from netcp_core.errors import InputError
from netcp_stream.daemon.config import Config

log = logging.getLogger(__name__)

_FIXED = ("preset", "max_channels")  # of [engine]: the rest of that table can change


class Reloader:
    """`read` gives the config as it now is. `apply` puts one to use, or raises InputError."""

    def __init__(
        self,
        config: Config,
        read: Callable[[], Config],
        apply: Callable[[Config], Awaitable[None]],
        registry: CollectorRegistry,
    ) -> None:
        self._first, self._read, self._apply = config, read, apply
        self._requested, self._turn = asyncio.Event(), asyncio.Lock()

        def gauge(name: str, meaning: str) -> Gauge:
            return Gauge(f"netcp_config_{name}", meaning, registry=registry)

        self._successful = gauge("reload_successful", "0 while the config or a table is refused.")
        self._unapplied = gauge("settings_awaiting_restart", "Changed, and not reloadable.")
        self._successful.set(1)

    def request(self) -> None:
        """Reload as soon as the daemon is running."""
        self._requested.set()

    async def run(self) -> None:
        while True:
            await self._requested.wait()
            self._requested.clear()
            await self.reload()

    async def reload(self) -> tuple[bool, str]:
        """Whether it succeeded, and a sentence for whoever asked."""
        async with self._turn:
            self._successful.set(0)
            try:
                wanted = await asyncio.to_thread(self._read)
                fixed = {key: getattr(self._first.engine, key) for key in _FIXED}
                engine = wanted.engine.model_copy(update=fixed)
                await self._apply(used := self._first.model_copy(update={"engine": engine}))
            except InputError as error:
                log.error("%s", refusal := f"the old settings stay: {error}")
                return False, refusal
            waiting = _differences(used.model_dump(), wanted.model_dump())
            self._successful.set(1)
            self._unapplied.set(len(waiting))
            text = "reloaded" + f", but these need a restart: {', '.join(waiting)}" * bool(waiting)
            log.log(logging.WARNING if waiting else logging.INFO, "%s", text)
            return True, text


def _differences(used: dict, wanted: dict, table: str = "") -> list[str]:
    """Names only, since a value may be a secret."""
    names = []
    for key, value in used.items():
        if isinstance(value, dict) and not table:
            names += _differences(value, wanted[key], f"{key}.")
        elif value != wanted[key]:
            names.append(table + key)
    return names
