"""The data of a curve fit, their errors, and the points that are missing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jax_ngmres._arguments.data import is_table


class Data(NamedTuple):
    x: Any
    y: Any  # in JAX, a missing point is NaN here; in NumPy it is gone
    sigma: Any  # as `y` is, or the Cholesky factor of its covariance

    @classmethod
    def in_numpy(cls, x: Any, y: Any, sigma: Any, omits: bool, checks: bool) -> "Data":
        omits = omits or any(map(np.ma.is_masked, (x, y)))
        x = _floats("xdata", x) if _is_numbers(x) else x
        y, sigma = _floats("ydata", y), _floats("sigma", 1 if sigma is None else sigma)
        is_covariance = _is_covariance(sigma, y)
        if omits:
            x, y, sigma = _without_missing(x, y, sigma, is_covariance)
        if y.size == 0:
            raise ValueError("`ydata` has no points to fit.")
        for name, array in (("xdata", x), ("ydata", y)):
            if checks and isinstance(array, np.ndarray) and not np.isfinite(array).all():
                index = np.argwhere(~np.isfinite(array))[0].tolist()
                raise ValueError(
                    f"`{name}{index}` is NaN or infinite. To leave out the points that are NaN, "
                    f'pass `nan_policy="omit"`.'
                )
        return cls(x, y, np.linalg.cholesky(sigma) if is_covariance else sigma)

    @classmethod
    def in_jax(cls, x: Any, y: Any, sigma: Any, omits: bool) -> "Data":
        """A missing point is given another's predictors, so that no NaN reaches a derivative."""
        is_listed = isinstance(x, list) or (
            isinstance(x, tuple) and len(set(map(np.shape, x))) == 1
        )
        x = _array(x) if is_listed or is_table(x) else x
        y, sigma = _array(y), _array(1.0 if sigma is None else sigma)
        is_covariance = _is_covariance(sigma, y)
        if omits:
            is_missing = jnp.isnan(y) | (False if is_covariance else jnp.isnan(sigma))
            for leaf in jax.tree.leaves(x):
                if _has_a_point_each(leaf, y):
                    is_missing |= jnp.isnan(leaf).reshape(-1, *y.shape).any(0)
            x, y = jax.tree.map(_without_nan, x), jnp.where(is_missing, jnp.nan, y)
            if is_covariance:
                sigma = jnp.where(is_missing[:, None] | is_missing, jnp.eye(y.size), sigma)
            else:
                sigma = jnp.where(is_missing, 1, sigma)
        return cls(x, y, jnp.linalg.cholesky(sigma) if is_covariance else sigma)

    @property
    def has_covariance(self) -> bool:
        return _is_covariance(self.sigma, self.y)

    def matched(self, curve: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the residuals. A column against a row would pair every point with all."""
        shapes = curve, np.shape(self.y)
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            shape = None
        if shape is None or np.prod(shape) > max(map(np.prod, shapes)):
            raise ValueError(
                f"`f` returns shape {shapes[0]}, but `ydata` has shape {shapes[1]}. Give them one "
                f"shape, as with `ravel()`."
            )
        return shape

    def whitened(self, columns: Any) -> Any:
        """With independent errors of 1. It has a row for each point."""
        if not self.has_covariance:
            return columns / self.sigma.reshape(-1, 1)
        if isinstance(columns, np.ndarray):
            return scipy.linalg.solve_triangular(
                self.sigma, columns, lower=True, check_finite=False
            )
        return jax.scipy.linalg.solve_triangular(self.sigma, columns, lower=True)


def _is_covariance(sigma: Any, y: Any) -> bool:
    if sigma.size == 1 or sigma.shape in (y.shape, (y.size,)) or y.size == 1:
        return False
    if sigma.shape != (y.size, y.size) or y.ndim != 1:
        raise ValueError(
            f"`sigma` has shape {sigma.shape}. Give one number, one for each point of `ydata` "
            f"{y.shape}, or their covariance matrix."
        )
    return True


def _is_numbers(x: Any) -> bool:
    """Anything else goes to the model as it is, as in SciPy."""
    if isinstance(x, list | tuple):
        return len(set(map(np.shape, x))) <= 1 and np.asarray(x).dtype.kind in "biuf"
    return isinstance(x, np.ndarray | jax.Array) and x.dtype.kind in "biufO"


def _floats(name: str, given: Any) -> np.ndarray:
    if np.iscomplexobj(given):
        raise TypeError(f"`{name}` is complex. Stack its two parts, or use `least_squares`.")
    if hasattr(given, "to_numpy") and hasattr(given, "isna"):  # pandas, whose NA is no float
        given = given.to_numpy(float, na_value=np.nan)
    return np.array(
        np.ma.filled(given.astype(float), np.nan) if np.ma.isMA(given) else given, float
    )


def _array(given: Any) -> Any:
    """NumPy's stay as they are, so that the solver can warn of a cast that spoils them."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(given)):
        return jnp.asarray(given) * 1.0
    return _floats("ydata", given)


def _has_a_point_each(x: Any, y: Any) -> bool:
    return y.ndim > 0 and np.shape(x)[-y.ndim :] == y.shape


def _without_nan(x: Any) -> Any:
    if np.ndim(x) == 0 or (isinstance(x, np.ndarray) and not np.isnan(x).any()):
        return x
    return jnp.where(jnp.isnan(x), jnp.nanmax(x, axis=-1, keepdims=True, initial=-jnp.inf), x)


def _without_missing(
    x: Any, y: np.ndarray, sigma: np.ndarray, is_covariance: bool
) -> tuple[Any, ...]:
    """The points of an array lie along its last axes, and those of a table along its rows."""
    is_kept, has_each = ~np.isnan(y), sigma.size > 1 and not is_covariance
    if has_each:
        is_kept &= ~np.isnan(sigma := sigma.reshape(y.shape))
    for leaf in jax.tree.leaves(x):
        if hasattr(leaf, "isna"):
            is_kept &= ~np.asarray(leaf.isna()).reshape(y.size, -1).any(1)
        elif _has_a_point_each(leaf, y):
            is_kept &= ~np.isnan(leaf).reshape(-1, *y.shape).any(0)
        elif np.shape(leaf)[:1] == y.shape:
            is_kept &= ~np.isnan(leaf).reshape(y.size, -1).any(1)

    def kept(leaf: Any) -> Any:
        if _has_a_point_each(leaf, y) and not hasattr(leaf, "isna"):
            return leaf[..., is_kept]
        return leaf[is_kept] if np.shape(leaf)[:1] == y.shape else leaf

    if is_kept.all():
        return x, y, sigma
    sigma = sigma[is_kept][:, is_kept] if is_covariance else sigma[is_kept] if has_each else sigma
    return jax.tree.map(kept, x), y[is_kept], sigma
