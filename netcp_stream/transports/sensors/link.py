"""A live sensor source, such as UDP or SeedLink, as one of the daemon's inputs."""

from netcp_stream.transports.base import Intake, Link
from netcp_stream.transports.sensors import Source


class SensorInput(Link):
    def __init__(self, source: Source, intake: Intake) -> None:
        super().__init__(source.url)
        self.transport = source.url.partition("://")[0]
        self.source, self._intake = source, intake

    @property
    def connected(self) -> bool:  # type: ignore[override]
        return self.source.connected

    async def open(self) -> None:
        await self.source.open()
        self.url = self.source.url

    async def run(self) -> None:
        await self.source.run(self._deliver)

    async def _deliver(self, payload: bytes, sender: str | None) -> None:
        # A datagram that waited would be dropped by the system, where nothing counts it.
        if self.transport != "udp":
            await self._intake.wait_for_room()
        self._intake.put(payload, sender=sender)
