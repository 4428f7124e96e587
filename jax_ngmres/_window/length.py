"""How long a window a loss pays for."""

import math
from typing import NamedTuple

LENGTHS = 20, 40, 80, 160  # few, so that a small change to a loss rarely changes a stored shape
SHORT = 12  # of the 20, for a loss that pays for no more. The default stopping rule needs as many
_UNSEEN = 1e5  # nanoseconds for a loss that a jaxpr does not show: about a call to Python
_IN_ROWS, _IN_SQUARES = 0.1, 0.025  # nanoseconds to read a number. The squares stay in the cache
_MOST_NUMBERS = 2**22  # in a window that is longer than the shortest: 32 MiB in float64
_PAIRS_PER_UNKNOWN = 4


class Workload(NamedTuple):
    """What is known of a solve before it is compiled."""

    size: int  # the number of unknowns
    duration: float = math.inf  # of one evaluation: see `cost`
    lanes: int = 1  # under `vmap`

    def pays_for(self, m: int) -> bool:
        """Whether a window of m pairs costs a step no more than the loss does.

        It is two m × n arrays and two m × m ones. A step reads each two or three times.
        """
        loss = _UNSEEN if math.isinf(self.duration) else self.duration
        return _IN_ROWS * 4 * m * self.size + _IN_SQUARES * 5 * m * m <= loss

    @property
    def is_cheap(self) -> bool:
        """A window that spans the unknowns is worth its cost, and so is one for an unseen loss."""
        usual = LENGTHS[0]
        return self.size > usual and math.isfinite(self.duration) and not self.pays_for(usual)


def affordable_window(load: Workload) -> int:
    """The longest that the loss pays for, and that fits in the budget."""

    def is_affordable(m: int) -> bool:
        fits = 2 * m * (load.size + m) * load.lanes <= _MOST_NUMBERS
        return fits and m <= _PAIRS_PER_UNKNOWN * load.size and load.pays_for(m)

    return max(filter(is_affordable, LENGTHS), default=LENGTHS[0])
