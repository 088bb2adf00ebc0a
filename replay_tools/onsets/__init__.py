"""Tables of onsets: someone else's picks, triggers or alarms, in place of samples."""
