"""What `root` returns if it is given a step."""

import dataclasses
from typing import Any

import numpy as np

from jax_ngmres._solve.result import Result, as_pytree

_SPENT = " `step` had stopped lowering the residual, so the solve went on without it."


@as_pytree
@dataclasses.dataclass(frozen=True, repr=False)
class StepResult(Result):
    """The `Result` of `root` with a `step`.

    Attributes:
        num_step_calls: The calls of `step`. `num_evals` counts those of the function.
    """

    num_step_calls: Any = None

    @property
    def _remarks(self) -> Any:
        return np.where(self.state.memory.pacing.is_spent & ~self.success, _SPENT, "")

    def _details(self) -> dict[str, Any]:
        return {"num_step_calls": self.num_step_calls, **super()._details()}
