"""How long a window a loss pays for."""

from typing import NamedTuple

from jax_ngmres._runtime.cost import UNSEEN_WORK

LENGTHS = 20, 40, 80, 160  # few, so that a small change to a loss rarely changes a stored shape
_WORK_RATIO = 2  # the window's passes are products, which take half a loss's time for each number
_MOST_NUMBERS = 2**22  # in a window that is longer than the shortest: 32 MiB in float64
_PAIRS_PER_UNKNOWN = 4


class Workload(NamedTuple):
    """What is known of a solve before it is compiled."""

    size: int  # the number of unknowns
    loss_work: int = UNSEEN_WORK  # of one evaluation: see `cost`
    lanes: int = 1  # under `vmap`


def affordable_window(load: Workload) -> int:
    """The longest that costs a step about as much as the loss does, and fits in the budget.

    A window of m pairs is two m × n arrays and two m × m ones. A step reads each two or three
    times.
    """

    def is_affordable(m: int) -> bool:
        rows, squares = m * load.size, m * m
        return (
            4 * rows + 5 * squares <= _WORK_RATIO * load.loss_work
            and 2 * (rows + squares) * load.lanes <= _MOST_NUMBERS
            and m <= _PAIRS_PER_UNKNOWN * load.size
        )

    return max(filter(is_affordable, LENGTHS), default=LENGTHS[0])
