"""The impulse families. They are compiled into the sweeps, so clear numba's cache on adding one."""

from netcp_core.impulses.base import Impulse
from netcp_core.impulses.delayed import Delayed
from netcp_core.impulses.geometric import Geometric

FAMILIES: tuple[type[Impulse], ...] = (Geometric, Delayed)
