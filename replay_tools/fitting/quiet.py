"""Telling a fit that found no edges from one that had nothing to look at."""

import netcp_core as nc
from netcp_stream.detectors.registry import detector_of
from netcp_stream.message import format_duration
from replay_tools.fitting.material import Material
from replay_tools.fitting.stretches import seconds_of


def has_no_evidence(material: Material) -> bool:
    """Whether no tick of any channel could hold an onset."""
    channels = range(len(material.names))
    listed = (ticks.of_channel(channel)[0] for ticks in material.ticks for channel in channels)
    return material.onsets is not None and not any(each.size for each in listed)


def why_nothing(material: Material, posterior: nc.Posterior) -> str | None:
    """In plain words, if not even one change is likely. Chains that agree on that show nothing."""
    if posterior.count_trace.sum(axis=2).mean() >= 0.5:
        return None
    length = format_duration(seconds_of(material.stretches, material.preset))
    preset, name = material.preset, material.preset.name
    warm_up = detector_of(preset).make().warm_up or preset.window / 2
    if all(each.source and seconds_of([each], preset) <= warm_up for each in material.stretches):
        return (
            f"The {length} of data lie wholly inside the warm-up of the {name} preset, up to "
            f"{format_duration(warm_up)}, so no onset was found. Give a longer recording."
        )
    return (
        f"No onset was found in {length} of data under the {name} preset, so there is nothing to "
        "learn edges from. Give a recording with events in it, or try a higher --sensitivity."
    )
