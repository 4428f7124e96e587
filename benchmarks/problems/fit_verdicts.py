"""Whether a fit of one of the models is right, and whether its status is true."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.fit_models import Model

STARTS = 3  # near ones, and as many far ones
SLACK = {"float64": 1e-8, "float32": 1e-3}
VERDICTS = ("right", "right, called a failure", "honest failure", "elsewhere", "false success")


class Judge:
    """Knows a model's optimum, from Gauss-Newton steps in float64 that start at the truth."""

    def __init__(self, model: Model) -> None:
        x, y = self.data = model.data()

        def loss(params: Array) -> Array:
            return model.loss(params, x, y)

        def gauss_newton(params: Array) -> Array:
            jacobian = jax.jacfwd(lambda p: model.curve(x, *p))(params)
            slope = jax.grad(lambda mean: model.deviance(y, mean).sum())
            mean = model.curve(x, *params)
            slopes, curvatures = jax.jvp(slope, (mean,), (jnp.ones_like(mean),))
            root = jnp.sqrt(jnp.abs(curvatures)) + 1e-300
            sizes = jnp.linalg.norm(root[:, None] * jacobian, axis=0) + 1e-300
            step = jnp.linalg.lstsq(root[:, None] * jacobian / sizes, -slopes / root)[0] / sizes
            trials = params + jnp.append(0, 0.5 ** jnp.arange(30))[:, None] * step
            return jnp.where(step == step, trials[jnp.nanargmin(jax.vmap(loss)(trials))], params)

        self._loss, self._step = jax.jit(loss), jax.jit(gauss_newton)
        self.least = self.loss_after(model.truth, 100)

    def loss_after(self, params: Any, steps: int) -> float:
        with jax.enable_x64(True):
            params = np.asarray(params, float)
            for _ in range(steps):
                params = self._step(params)
            return float(self._loss(params))

    def verdict(self, answer: Any, success: bool, dtype: str) -> str:
        value = self.loss_after(answer, 0)
        if value <= self.least * (1 + SLACK[dtype]):
            return VERDICTS[0 if success else 1]
        if not success:
            return VERDICTS[2]
        return VERDICTS[3 if self.loss_after(answer, 5) > 0.9 * value else 4]
