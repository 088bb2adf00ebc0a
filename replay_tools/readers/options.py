"""What a user can say about files that the files do not say themselves."""

import math
from dataclasses import dataclass
from typing import Literal

from netcp_core.errors import InputError

TimeUnit = Literal["s", "ms", "us", "ns", "min", "h", "excel"]


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """Each field is the command-line flag of the same name, and docs/files.md describes them."""

    channels: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    rate: float | None = None
    start_time: str | None = None
    time_column: tuple[str, ...] = ()
    time_format: str | None = None
    time_unit: TimeUnit | None = None
    day_first: bool | None = None
    timezone: str | None = None
    channel_column: tuple[str, ...] = ()
    decimal: Literal["point", "comma"] | None = None
    delimiter: str | None = None
    encoding: str | None = None
    missing: tuple[float, ...] = ()
    hold: float | None = None
    sheet: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.rate is not None and not 0 < self.rate < math.inf:
            raise InputError(f"--rate must be a positive number of Hz, not {self.rate:g}")
        if self.hold is not None and not 1e-6 <= self.hold <= 1e7:
            raise InputError(f"--hold must be from 1e-6 to 1e7 seconds, not {self.hold:g}")
