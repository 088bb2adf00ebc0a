"""Slow channels against their thresholds."""

import numpy as np

from netcp_stream.alerts.exceedances import Exceedances, Measured
from netcp_stream.detectors.batch import LARGEST_SAMPLE
from netcp_stream.engine.steps import Read


def observe_levels(read: Read, names: list[str], exceedances: Exceedances) -> None:
    (rows, starts_ns, bounds, samples), ends_ns = read
    for k, row in enumerate(rows.tolist() if exceedances.thresholds else ()):
        values, end_ns = samples[bounds[k] : bounds[k + 1]], int(ends_ns[k])
        period_ns = (end_ns - int(starts_ns[k])) // max(len(values), 1)
        for index in np.flatnonzero(np.abs(values) < LARGEST_SAMPLE).tolist():
            time_ns = int(starts_ns[k]) + index * period_ns
            exceedances.observe(Measured(names[row], time_ns, float(values[index])), end_ns)
