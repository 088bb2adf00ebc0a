"""The rows of a table that has no times, which `--rate` spaces."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from netcp_stream.packet import NS_PER_SECOND, Packet

from ..source import Source
from .batch import RowBatch
from .cells import read_channels
from .columns import Columns
from .layout import Kind, Layout, kind_of

_SUMMARY = re.compile(r"(grand )?(totals?|sum(me)?|mean|average|avg|min|max)\b", re.IGNORECASE)
_MOST_BLANKS = 2**17


def read_untimed(
    layout: Layout, batches: Iterable[RowBatch], columns: Columns, prefix: str, source: Source
) -> None:
    rate = source.required_rate(why_untimed(layout, source))
    origin_ns, counts = source.origin_ns, Counter[tuple[str, ...]]()
    blanks: list[RowBatch] = []
    for batch in batches:
        batch = batch.take(~_remarks(batch, layout, columns, source))
        # A row of bare separators is a missing sample, unless no data comes after it.
        filled = np.flatnonzero(np.any([cells != "" for cells in batch.columns], axis=0))
        end = filled[-1] + 1 if filled.size else 0
        ready, blanks = ([*blanks, batch.take(slice(end))], []) if end else ([], blanks)
        if sum(len(blank.lines) for blank in blanks) < _MOST_BLANKS:
            blanks.append(batch.take(slice(end, None)))
        for part in ready:
            for names, rows, values in read_channels(part, columns, source):
                start_ns = origin_ns + round(counts[names] * NS_PER_SECOND / rate)
                channels = tuple(prefix + name for name in names)
                source.catalogue.store(Packet(channels, start_ns, rate, values))
                counts[names] += len(rows)


def why_untimed(layout: Layout, source: Source) -> str:
    if sum(kind_of(heading) is Kind.STAMP for heading in layout.headings) > 2:
        return "its times run across the top, and must run down a column; or, to read it as it is"
    for column, (kind, cells) in enumerate(zip(layout.kinds, layout.sample, strict=True)):
        heading = layout.headings[column] or column + 1
        if (
            kind is Kind.TEXT
            and len(re.findall(r"\d+", cells[0])) > 2
            and not source.options.time_column
        ):
            return (
                f"times such as {cells[0]!r} need --time-column {heading!r} and --time-format; "
                "or, to ignore them"
            )
    return "it has no time column (--time-column names one)"


def _remarks(
    batch: RowBatch, layout: Layout, columns: Columns, source: Source
) -> NDArray[np.bool_]:
    """Without a time to go by, a total or another header has to be known by its words."""
    remarks = np.zeros(len(batch.lines), bool)
    texts = [batch.columns[c] for c in (0, columns.values[0]) if batch.columns[c].dtype == object]
    for index in sorted({i for cells in texts for i, c in enumerate(cells) if c[:1].isalpha()}):
        line, cells = row = batch.row(index)
        kinds = {kind_of(cells[column]) for column in columns.values}
        wordy = Kind.TEXT in kinds and Kind.NUMBER not in kinds and len(columns.values) > 1
        if wordy or _SUMMARY.match(cells[0]) or cells[0] == columns.names[0]:
            layout.check_not_another_header(row)
            source.tally("skipped rows of totals or text", f"line {line}: {cells[0][:40]!r}")
            remarks[index] = True
    return remarks
