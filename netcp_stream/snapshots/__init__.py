"""Saving and restoring state by field name, as JSON and arrays, so that no pickle is needed."""

from netcp_stream.snapshots.fields import Arrays, Kept, Part, restore, take
from netcp_stream.snapshots.values import ByName, SampleBytes, Samples

__all__ = ["Arrays", "ByName", "Kept", "Part", "SampleBytes", "Samples", "restore", "take"]
