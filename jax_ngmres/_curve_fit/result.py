"""What `curve_fit` returns."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_ngmres._arguments import checks as check
from jax_ngmres._curve_fit import intervals, tables, views
from jax_ngmres._curve_fit.data import Data
from jax_ngmres._curve_fit.fitting import Found, Settings
from jax_ngmres._curve_fit.parameters import Parameters, with_free
from jax_ngmres._solve.messages import Circumstances, message
from jax_ngmres._solve.status import Status
from jax_ngmres._trees.leaves import PyTree, is_traced, namespace
from jax_ngmres._uncertainty.derived import Derived, value_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CurveFit:
    """The answer of `curve_fit`. It unpacks as `popt, pcov`, and prints as a report.

    Under `jit` or `vmap` it is a pytree of arrays. A batch prints as a table, and `fits[3]` is one
    of its lanes, with its own report, bands and plot.

    Attributes:
        popt: The parameters, in the order of the model's signature.
        pcov: Their covariance. As in SciPy it ignores bounds, and it is all infinite if any
            parameter is undetermined. A fixed parameter has zeros.
        residuals: Data less model, not divided by `sigma`. A missing point is left out, or under
            `jit` or `vmap` is NaN.
        chi_square: The sum of the squares of the residuals, each divided by its `sigma`.
        dof: The points, less the parameters that they determine. A complex point counts twice.
        status: A `Status`. A bare call raises in place of any but `CONVERGED`.
    """

    popt: Any
    pcov: Any
    residuals: Any
    chi_square: Any
    dof: Any
    status: Any
    _stderr: Any
    _count: Any
    _spread: Any
    _data: Data
    _bounds: tuple[Any, Any]
    _settings: Settings = dataclasses.field(metadata={"static": True})

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, found: Found, data: Data, parameters: Parameters, settings: Settings) -> "CurveFit":
        xp = namespace(found.x)
        popt = xp.array(with_free(parameters.start, settings.free, found.x))
        factor = with_free(
            xp.zeros((len(popt), len(found.spread.is_null))), settings.free, found.spread.factor
        )
        is_fixed = xp.asarray([i not in settings.free for i in range(len(popt))])
        spread = found.spread._replace(
            x=popt, factor=xp.array(factor), is_held=is_fixed, is_fixed=is_fixed
        )
        stderr, _, covariance = spread.errors()
        pcov = xp.where(xp.isinf(stderr).any(), xp.inf, covariance)
        shape = data.y.shape if data.y.size >= found.curve.size else found.curve.shape
        residuals = (data.y.ravel() - found.curve).reshape(shape)
        residuals = data.at_present_points(residuals) if xp is np else residuals
        sums = found.chi_square, spread.dof, found.status, stderr, found.count
        return cls(popt, pcov, residuals, *sums, spread, data, parameters[2:4], settings)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.popt, self.pcov))

    def __getitem__(self, index: Any) -> Any:
        if not (shape := np.shape(self.status)):
            return (self.popt, self.pcov)[index]
        if not any(map(is_traced, jax.tree.leaves(index))):  # JAX would not refuse one out of range
            index = np.unravel_index(np.arange(self.status.size).reshape(shape)[index], shape)
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __len__(self) -> int:
        return len(self.status) if np.ndim(self.status) else 2

    @property
    def params(self) -> dict[str, Any]:
        """`popt`, by name."""
        return self._by_name(self.popt)

    @property
    def stderr(self) -> dict[str, Any]:
        """The standard errors, by name: infinite if undetermined, and 0 if fixed."""
        return self._by_name(self._stderr)

    @property
    def on_bound(self) -> dict[str, Any]:
        """Whether each free parameter has ended on a bound, by name."""
        lower, upper = self._bounds
        return self._by_name(((self.popt <= lower) | (self.popt >= upper)) & ~self._spread.is_fixed)

    @property
    def success(self) -> Any:
        """Whether the fit converged."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> Any:
        """What happened and what to try; under `vmap`, a list with one for each lane."""
        run = Circumstances("curve", False, True, self.popt.dtype == np.float64, False, False)
        texts = np.array([message(status, run).replace("max_evals", "maxfev") for status in Status])
        return np.asarray(texts[np.asarray(self.status)]).tolist()

    @property
    def reduced_chi_square(self) -> Any:
        """`chi_square` over `dof`: near 1 if the model and `sigma` are right."""
        with np.errstate(all="ignore"):
            return self.chi_square / self.dof

    @property
    def aic(self) -> Any:
        """Akaike's criterion: m·log(χ²/m) + 2k as in lmfit, or χ² + 2k with `absolute_sigma`."""
        return self._deviance + 2 * len(self._settings.free)

    @property
    def bic(self) -> Any:
        """Schwarz's criterion: as `aic`, with k·log m in place of 2k."""
        return self._deviance + self._log(self._count) * len(self._settings.free)

    def propagate(self, function: Callable[[dict[str, Any]], PyTree]) -> Derived:
        """The `value` and `stderr` of `function(params)`, which takes the parameters by name.

        Examples:
            >>> fit = ng.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1, 2, 2, 4])
            >>> zero = fit.propagate(lambda p: -p["a"] / p["b"])
            >>> print(f"{zero.value:.2f} ± {zero.stderr:.2f}")
            -1.00 ± 0.81
        """
        check.function("function", function, "function(params)")
        if np.ndim(self.status):
            return jax.vmap(lambda lane: lane.propagate(function))(self)
        if not is_traced(self.popt):
            return intervals.propagated(self._one(), lambda p: function(self._by_name(p)))
        value = value_of(function, self.params)
        return self._spread.propagated(lambda p: value_of(function, self._by_name(p)), value)

    def confidence_band(self, xdata: Any = None, level: float = 0.95) -> tuple[Any, Any]:
        """Lower and upper limits for the true curve, point by point. None is the fit's `xdata`.

        Examples:
            >>> fit = ng.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1, 2, 2, 4])
            >>> print(*(limit.round(2) for limit in fit.confidence_band([1.5])))
            [0.98] [3.52]
        """
        return intervals.band(self._with_model(), xdata, level, 0.0)

    def prediction_band(
        self, xdata: Any = None, level: float = 0.95, sigma: Any = None
    ) -> tuple[Any, Any]:
        """The same for a new measurement, whose `sigma` is by default that of the fit's data.

        Examples:
            >>> fit = ng.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1, 2, 2, 4])
            >>> print(*(limit.round(2) for limit in fit.prediction_band([1.5])))
            [-0.6] [5.1]
        """
        one = self._with_model()
        return intervals.band(one, xdata, level, intervals.new_sigma(one, xdata, sigma))

    def profile_interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The values of one parameter that the data allow, when the others are fitted again.

        Unlike a standard error, it needs no linear model. It ends at a bound, or at infinity.

        Examples:
            >>> fit = ng.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1, 2, 2, 4])
            >>> print(np.round(fit.profile_interval("b"), 2))
            [-0.24  2.04]
        """
        check.choice("name", name, [self._settings.names[i] for i in self._settings.free])
        return intervals.profile(self._with_model(), self._settings.names.index(name), level)

    def plot(self, level: float = 0.95, axes: Any = None) -> Any:
        """Draws the data, the curve and its band above the residuals. Needs matplotlib.

        Args:
            level: Of the confidence band.
            axes: Two matplotlib axes to draw on. None makes a new figure.

        Returns:
            The two axes.

        Examples:
            >>> fit = ng.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1, 2, 2, 4])
            >>> fit.plot()[1].get_ylabel()
            'residual'
        """
        return views.plot(self._with_model(), level, axes)

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each lane: its parameters, errors, χ² and status.

        Examples:
            >>> def line(y):
            ...     return ng.curve_fit(lambda x, a, b: a + b * x, jnp.arange(4.0), y)
            >>> fits = jax.vmap(line)(jnp.array([[1.0, 2, 2, 4], [0, 1, 3, 4]]))
            >>> fits.to_dataframe()[["b", "b_stderr", "status"]].round(2)
                 b  b_stderr     status
            0  0.9      0.26  CONVERGED
            1  1.4      0.14  CONVERGED
        """
        if is_traced(self.popt):
            raise TypeError("Call `to_dataframe` on the result, outside `jit` and `vmap`.")
        return tables.dataframe(jax.device_get(self))

    def __repr__(self) -> str:
        if is_traced(self.popt):
            return (
                f"CurveFit of {', '.join(self._settings.names)}, for {np.shape(self.status)} lanes"
            )
        return (
            tables.summary(jax.device_get(self))
            if np.ndim(self.status)
            else views.report(self._one())
        )

    @property
    @np.errstate(all="ignore")
    def _deviance(self) -> Any:
        if self._settings.absolute_sigma:
            return self.chi_square
        return self._count * self._log(self.chi_square / self._count)

    @np.errstate(all="ignore")
    def _log(self, x: Any) -> Any:
        return (jnp if isinstance(x, jax.Array) else np).log(x)

    def _by_name(self, values: Any) -> dict[str, Any]:
        return {name: values[..., i][()] for i, name in enumerate(self._settings.names)}

    def _with_model(self) -> "CurveFit":
        """As `_one`, for what calls the model again."""
        one = self._one()
        intervals.require_same_model(one, float(np.finfo(self.popt.dtype).eps))
        return one

    def _one(self) -> "CurveFit":
        """In NumPy and float64, as a bare call makes it."""
        if is_traced(self.popt) or np.ndim(self.status):
            raise TypeError(
                "This is for one fit, outside `jit`. Take a lane, as `fits[0]`, or use `propagate`."
            )
        is_bare = isinstance(self.popt, np.ndarray) and self.popt.dtype == float
        if is_bare and not np.isnan(self.residuals).any():
            return self
        fit = jax.tree.map(
            lambda a: np.asarray(a, {"f": float, "c": complex}.get(a.dtype.kind)),
            jax.tree.map(np.asarray, self),
        )
        return dataclasses.replace(fit, residuals=fit._data.at_present_points(fit.residuals))
