"""What `accelerate` returns."""

import dataclasses
from typing import Any

import numpy as np

from jax_ngmres._solve.result import Result, as_pytree

_RAISES_LOSS = (
    " Note that `step` raises the loss, which was therefore little used. Check its sign: it is "
    "to be minimised."
)
_DAMPED = " Note that `step` overshoots, so only a share of each of its moves was taken."


@as_pytree
@dataclasses.dataclass(frozen=True, repr=False)
class FixedPointResult(Result):
    """A `Result` whose message also says what was learned of the step."""

    @property
    def _remarks(self) -> Any:
        pace = self.state.memory.pace
        # A wrong sign rises step after step. A loss that `step` itself returns begins at the user's
        # own guess, which may lie below anything that the step can reach.
        has_risen = self.value - self.state.records.scales.first_value > pace.rise
        is_in_doubt = ~self.success | (self.num_loss_evals > 0)
        is_wrong = (pace.rise > 0) & has_risen & is_in_doubt
        return np.where(pace.share < 1, _DAMPED, np.where(is_wrong, _RAISES_LOSS, ""))

    def _details(self) -> dict[str, Any]:
        return {"num_loss_evals": self.num_loss_evals}
