"""A bounded memory of the spans that a channel has delivered, to tell old data from late."""

KEPT_SPANS = 32

Spans = list[list[int]]  # each the first nanosecond and the one after the last, in order


def add_span(spans: Spans, first_ns: int, end_ns: int) -> None:
    """Past the bound, the smallest hole is forgotten."""
    spans.append([first_ns, end_ns])
    spans.sort()
    if len(spans) > KEPT_SPANS:
        k = min(range(len(spans) - 1), key=lambda k: spans[k + 1][0] - spans[k][1])
        spans[k][1] = max(spans[k][1], spans.pop(k + 1)[1])


def covers(spans: Spans, time_ns: int) -> bool:
    return any(first <= time_ns < end for first, end in spans)
