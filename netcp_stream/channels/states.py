"""Words for the two states of a switch, as the samples 1 and 0, in messages and in tables alike."""

_ON = ("on", "true", "open", "opened", "yes", "running", "active", "locked")
_OFF = ("off", "false", "closed", "close", "no", "stopped", "inactive", "unlocked")
_TRANSLATED = {"wahr": 1.0, "falsch": 0.0, "vrai": 1.0, "faux": 0.0}  # As spreadsheets save them.

STATES = dict.fromkeys(_ON, 1.0) | dict.fromkeys(_OFF, 0.0) | _TRANSLATED
