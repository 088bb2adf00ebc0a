"""OPC DA's numeric quality, in which 192 is good and 0 is bad.

Elsewhere 0 often means good, and a "quality" may be a measurement. So numbers are read as OPC's
only where 192 has been seen, and nothing under 256 that the standard does not define.
"""

from collections.abc import Iterable
from dataclasses import dataclass

_GOOD = 192
# Each stands for four codes, since the lowest two bits only say whether the value is at a limit.
_WORDS = dict.fromkeys(range(0, 36, 4), "bad")
_WORDS |= dict.fromkeys((64, 68, 80, 84, 88), "uncertain")
_WORDS |= dict.fromkeys((_GOOD, 200, 216), "good")  # 200 is Ignition's "provisional"
_DA_BITS = 0xFFFF  # A historian uses those above to say how it got the value.


@dataclass(slots=True)
class QualityCodes:
    """Those of one column or topic."""

    are_opc: bool | None = None  # None until a code has shown it

    def learn(self, codes: Iterable[int]) -> None:
        for code in codes:
            if code & _DA_BITS < 256 and _base(code) not in _WORDS:
                self.are_opc = False
            elif code & _DA_BITS == _GOOD and self.are_opc is None:
                self.are_opc = True

    def word(self, code: int) -> str:
        """`good`, `uncertain` or `bad`, or empty if these codes are not OPC's."""
        if not self.are_opc:
            return ""
        # Vendors have codes of their own above 255, or put their own bits above a good one.
        return "good" if code & 0xFF == _GOOD else _WORDS.get(_base(code), "bad")


def _base(code: int) -> int:
    return code & _DA_BITS & ~3
