"""What a user can say about files that the files do not say themselves."""

import math
from dataclasses import dataclass
from typing import Literal

from netcp_core.errors import InputError

TimeUnit = Literal["s", "ms", "us", "ns", "min", "h", "excel"]


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """What a file does not say about itself, or says ambiguously.

    Each is the command-line flag of the same name. See `open_recording` for an example.

    Args:
        channels, exclude: globs of the channels to read (by default, all) and to leave out.
        rate: samples a second, for a file with no times.
        start_time: the first sample's time in ISO 8601, for such a file.
        time_column: the column or columns that hold the time.
        time_format: its `strptime` pattern.
        time_unit: the unit of times that are numbers.
        day_first: whether 03/04 is the third of April.
        timezone: of local times, such as "Europe/Berlin".
        channel_column: the column or columns that name a long table's channels.
        decimal: the decimal mark.
        delimiter: what separates cells.
        encoding: of the text, such as "cp1250".
        missing: numbers that stand for no value.
        hold: for values logged only when they change, the seconds between the samples to make.
        sheet: the sheets of a workbook to read.
    """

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
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise InputError(
                f"--encoding {self.encoding!r} is not an encoding such as cp1252"
            ) from None
