"""The data of a curve fit, and their errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._arguments.data import is_table
from jax_ngmres._curve_fit import dates, missing


class Data(NamedTuple):
    x: Any
    y: Any  # NaN for a point that is left out
    sigma: Any  # as `y` is, or the Cholesky factor of its covariance

    @classmethod
    def in_numpy(cls, x: Any, y: Any, sigma: Any, omits: bool, checks: bool) -> "Data":
        """It `checks` that the points of x are finite. Those of y always must be."""
        x, y = predictors(x), _floats(y)
        sigma = _floats(1 if sigma is None else sigma)
        is_covariance = _is_covariance(sigma, y)
        if omits:
            x, y, sigma = missing.marked(x, y, sigma, is_covariance)
        if y.size == 0 or (omits and np.isnan(y).all()):
            raise ValueError("`ydata` has no points to fit.")
        if checks and isinstance(x, np.ndarray):
            _refuse("xdata", ~np.isfinite(x))
        _refuse("ydata", np.isinf(y) if omits else ~np.isfinite(y))
        return cls(x, y, np.linalg.cholesky(sigma) if is_covariance else sigma)

    @classmethod
    def in_jax(cls, x: Any, y: Any, sigma: Any, omits: bool) -> "Data":
        x = dates.as_numbers(x := missing.unmasked(x), x)
        is_listed = isinstance(x, list) or (
            isinstance(x, tuple) and len(set(map(np.shape, x))) == 1
        )
        is_wide = isinstance(x, np.ndarray) and x.dtype == np.int64 and np.any(abs(x) >= 2**31)
        x = _array(x) if is_listed or is_wide or is_table(x) else x
        y, sigma = _array(y), _array(1.0 if sigma is None else sigma)
        is_covariance = _is_covariance(sigma, y)
        if omits:
            x, y, sigma = missing.marked(x, y, sigma, is_covariance)
        return cls(x, y, jnp.linalg.cholesky(sigma) if is_covariance else sigma)

    def copied(self) -> "Data":
        """For a result, since the user may write to their arrays again."""
        return Data(*(np.array(x) if isinstance(x, np.ndarray) else x for x in self))

    def at_present_points(self, values: np.ndarray) -> np.ndarray:
        """Of NumPy `values` that broadcast against y. They are flattened if any is left out."""
        if not np.any(is_missing := np.isnan(self.y)):
            return values
        values, is_missing = np.broadcast_arrays(values, is_missing)
        return values[~is_missing]

    @property
    def is_complex(self) -> bool:
        return self.y.dtype.kind == "c"

    @property
    def has_covariance(self) -> bool:
        return _is_covariance(self.sigma, self.y)

    def matched(self, curve: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the residuals. A column against a row would pair every point with all."""
        if curve == self.y.shape:
            return curve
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

    def whitened(self, misfits: Array) -> Array:
        """With independent errors of 1, in each part if they are complex."""
        if self.has_covariance:
            factor = jnp.asarray(self.sigma, misfits.dtype)
            return jax.scipy.linalg.solve_triangular(factor, misfits, lower=True)
        if not jnp.iscomplexobj(sigma := self.sigma.ravel()):
            return misfits / sigma
        return jax.lax.complex(misfits.real / sigma.real, misfits.imag / sigma.imag)


def _is_covariance(sigma: Any, y: Any) -> bool:
    is_by_point = sigma.size == 1 or sigma.shape in (y.shape, (y.size,)) or y.size == 1
    if sigma.dtype.kind == "c" and not (is_by_point and y.dtype.kind == "c"):
        raise TypeError(
            "A complex `sigma` holds the errors of the two parts of each complex point. For real "
            "`ydata`, or as a covariance matrix, it must be real."
        )
    if is_by_point:
        return False
    if sigma.shape != (y.size, y.size) or y.ndim != 1:
        raise ValueError(
            f"`sigma` has shape {sigma.shape}. Give one number, one for each point of `ydata` "
            f"{y.shape}, or their covariance matrix."
        )
    return True


def paired(values: np.ndarray) -> np.ndarray:
    """With the two parts of each complex number side by side, along the last axis."""
    return np.ascontiguousarray(values).view(float) if values.dtype.kind == "c" else values


def predictors(x: Any) -> Any:
    """Numbers become an array of floats. Anything else goes to the model as it is, as in SciPy."""
    x = missing.unmasked(x)
    if isinstance(x, list | tuple) and len(set(map(np.shape, x))) <= 1:
        x = array if (array := np.asarray(x)).dtype.kind in "biufmM" else x
    if isinstance(x, np.ndarray) and dates.is_dated(x):
        return np.asarray(x)
    is_numbers = isinstance(x, np.ndarray | jax.Array) and x.dtype.kind in "biufO"
    return _floats(x) if is_numbers else x


def refuse_nan(**arrays: Any) -> None:
    """For `nan_policy="raise"`. What is masked is still left out."""
    for name, array in arrays.items():
        for leaf in jax.tree.leaves(predictors(missing.unmasked(array, 0))):
            if hasattr(leaf, "isna") or (
                isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fcmM"
            ):
                _refuse(name, np.asarray(leaf.isna() if hasattr(leaf, "isna") else np.isnan(leaf)))


def _refuse(name: str, is_bad: np.ndarray) -> None:
    if is_bad.any():
        raise ValueError(
            f"`{name}{np.argwhere(is_bad)[0].tolist()}` is NaN or infinite. To leave out the "
            f'points that are NaN, pass `nan_policy="omit"`.'
        )


def _floats(given: Any) -> np.ndarray:
    given = missing.unmasked(given)
    if np.iscomplexobj(given):
        return np.asarray(given, complex)
    if hasattr(given, "to_numpy") and hasattr(given, "isna"):  # pandas, whose NA is no float
        given = given.to_numpy(float, na_value=np.nan)
    return np.asarray(given, float)


def _array(given: Any) -> Any:
    """NumPy's stay as they are, so that the solver can refuse a cast that spoils them."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(given)):
        return jnp.asarray(missing.unmasked(given)) * 1.0
    return _floats(given).copy()
