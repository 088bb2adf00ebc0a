"""The impulse families. All are compiled into the sweeps."""

from netcp_core.impulses.base import Impulse
from netcp_core.impulses.delayed import Delayed
from netcp_core.impulses.geometric import Geometric

FAMILIES: tuple[type[Impulse], ...] = (Geometric, Delayed)
