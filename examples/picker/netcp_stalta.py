"""ObsPy's STA/LTA as a NetCP detector. Install this folder, then give `--detector stalta`."""

from collections.abc import Iterator

from obspy.signal.trigger import classic_sta_lta, trigger_onset

from netcp_stream import Onset, Recent


class StaLta:
    def __init__(self, short: float = 0.1, long: float = 5.0, on: float = 8.0) -> None:
        """Each argument is a setting, as in `--detector-setting on=6`."""
        self.short, self.long, self.on = short, long, on
        self.history = long + 2  # the seconds of samples that `pick` is given

    def pick(self, recent: Recent) -> Iterator[Onset]:
        samples = recent.samples - recent.samples.mean()
        short, long = (max(1, round(span * recent.rate)) for span in (self.short, self.long))
        ratio = classic_sta_lta(samples, short, long)
        for start, end in trigger_onset(ratio, self.on, 1.5):
            # The ratio begins at `long`, so a trigger that is on there began before it.
            if start > long:
                yield recent.onset(start, amplitude=abs(samples[start : end + 1]).max())
