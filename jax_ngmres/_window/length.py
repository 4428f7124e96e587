"""How long a window a loss pays for."""

import math
from typing import NamedTuple

USUAL = 20
SHORT = 12  # for a loss that pays for no more. The default stopping rule needs as many
LENGTHS = SHORT, USUAL, 40, 80, 160  # few, so that a change to a loss rarely changes a stored shape
_UNSEEN = 1e5  # nanoseconds for a loss that a jaxpr does not show: about a call to Python
_IN_ROWS, _IN_SQUARES = 0.1, 0.025  # nanoseconds to read a number. The squares stay in the cache
_MOST_NUMBERS = 2**22  # in a window that is longer than usual: 32 MiB in float64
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

    def has_room_for(self, m: int) -> bool:
        return 2 * m * (self.size + m) * self.lanes <= _MOST_NUMBERS

    @property
    def is_cheap(self) -> bool:
        """A window that spans the unknowns is worth its cost, and so is one for an unseen loss."""
        return self.size > USUAL and math.isfinite(self.duration) and not self.pays_for(USUAL)

    @property
    def can_pad(self) -> bool:
        """Whether a short window can be stored at the usual length, which makes a copy of it."""
        return self.has_room_for(2 * USUAL)


def affordable_window(load: Workload) -> int:
    """To store: the longest that the loss pays for, and that fits in the budget."""

    def is_affordable(m: int) -> bool:
        return load.has_room_for(m) and m <= _PAIRS_PER_UNKNOWN * load.size and load.pays_for(m)

    least = SHORT if load.is_cheap and not load.can_pad else USUAL
    return max([least, *filter(is_affordable, LENGTHS)])
