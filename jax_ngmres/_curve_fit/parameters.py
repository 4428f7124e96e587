"""A model's parameters: their names, start and bounds, and which of them are held."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_ngmres._arguments.data import is_series
from jax_ngmres._trees.leaves import is_traced

_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


class Parameters(NamedTuple):
    names: tuple[str, ...]
    start: Any
    lower: Any
    upper: Any
    free: tuple[int, ...]

    @classmethod
    def checked(cls, f: Callable[..., Any], p0: Any, bounds: Any, fixed: Any) -> "Parameters":
        defaults = _signature(f)
        p0 = _by_label("p0", p0, tuple(defaults))
        names = _names(defaults, p0)
        lower, upper = _sides(bounds, names)
        fixed = (fixed,) if isinstance(fixed, str) else () if fixed is None else fixed
        if is_series(fixed) and fixed.dtype.kind in "iuf":
            fixed = fixed.to_dict()
        values, fixed = dict(fixed) if isinstance(fixed, Mapping) else {}, tuple(fixed)
        _require_known("fixed", fixed, names)
        guess = _within(lower, upper)
        if isinstance(p0, Mapping):
            _require_known("p0", p0, names)
            given = {k: v for k, v in defaults.items() if isinstance(v, int | float)} | dict(p0)
            start = _vector("p0", [given.get(k, guess[i]) for i, k in enumerate(names)], names)
        else:
            given = dict.fromkeys(() if p0 is None else names)
            start = guess if p0 is None else _vector("p0", p0, names)
        if missing := [name for name in fixed if name not in given | values]:
            raise ValueError(f"`fixed` holds {missing[0]!r}, so `p0` must give its value.")
        if any(value is None or isinstance(value, bool | np.bool_) for value in values.values()):
            raise TypeError(
                "As a dict, `fixed` gives the values to hold. Otherwise list the names."
            )
        if values:
            start = _vector("fixed", [values.get(k, start[i]) for i, k in enumerate(names)], names)

        is_free = np.array([name not in fixed for name in names])
        if not any(map(is_traced, (lower, upper))):
            if not (lower <= upper).all():
                name = names[np.argmin(lower <= upper)]
                raise ValueError(
                    f"The lower of the `bounds` of {name!r} must not exceed the upper."
                )
            if not is_traced(start) and not (inside := (lower <= start) & (start <= upper)).all():
                name = names[np.argmin(inside)]
                source = "fixed" if name in values else "p0"
                raise ValueError(
                    f"`{source}` of {name!r} is NaN or outside `bounds`. Move it inside."
                )
            is_free &= lower < upper
        if not is_free.any():
            raise ValueError("Every parameter is held, by `fixed` or `bounds`. Leave one free.")
        return cls(names, start, lower, upper, tuple(np.flatnonzero(is_free).tolist()))

    @property
    def is_bounded(self) -> bool:
        sides = self.lower, self.upper
        return any(map(is_traced, sides)) or bool(np.isfinite(sides).any())


def with_free(values: Any, free: tuple[int, ...], x: Any) -> list[Any]:
    """Each parameter, with the free ones taken from `x`."""
    places = {index: place for place, index in enumerate(free)}
    return [x[places[i]] if i in places else values[i] for i in range(len(values))]


def _signature(f: Callable[..., Any]) -> dict[str, Any]:
    """The names after the predictor's, with their defaults."""
    try:
        given = inspect.signature(f).parameters.values()
    except ValueError:  # a built-in
        return {}
    return dict([(each.name, each.default) for each in given if each.kind in _POSITIONAL][1:])


def _by_label(argument: str, value: Any, names: tuple[str, ...]) -> Any:
    """A pandas Series that is labelled by `names` is a dict. Any other goes by position."""
    if not is_series(value):
        return value
    labels = list(value.index)
    if all(label in names if names else isinstance(label, str) for label in labels):
        return value.to_dict()
    if any(label in names and names.index(label) != i for i, label in enumerate(labels)):
        _require_known(argument, labels, names)  # the two readings disagree
    return value.to_numpy()


def _names(defaults: dict[str, Any], p0: Any) -> tuple[str, ...]:
    if p0 is None or isinstance(p0, Mapping):
        if not (names := tuple(defaults or p0 or ())):
            raise ValueError("The signature of `f` names no parameters after the first. Pass `p0`.")
        return names
    count = len(p0) if isinstance(p0, list | tuple) else np.size(p0)
    return (*defaults, *(f"p{i}" for i in range(len(defaults), count)))[:count]


def _sides(bounds: Any, names: tuple[str, ...]) -> tuple[Any, Any]:
    if hasattr(bounds, "lb"):  # SciPy's `Bounds`
        bounds = bounds.lb, bounds.ub
    if isinstance(bounds, Mapping):
        if not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in bounds.values()):
            raise ValueError("As a dict, `bounds` must map each name to `(lower, upper)`.")
        bounds = tuple({name: pair[side] for name, pair in bounds.items()} for side in (0, 1))
    bounds = (None, None) if bounds is None else bounds
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError("`bounds` must be `(lower, upper)`, or a dict of such pairs by name.")

    def side(given: Any, none: float) -> Any:
        if isinstance(given := _by_label("bounds", given, names), Mapping):
            _require_known("bounds", given, names)
            given = [given.get(name) for name in names]
        if isinstance(given, list | tuple):
            given = [none if entry is None else entry for entry in given]
        return _vector("bounds", none if given is None else given, names)

    return side(bounds[0], -np.inf), side(bounds[1], np.inf)


def _vector(name: str, given: Any, names: tuple[str, ...]) -> Any:
    xp: Any = jnp if any(map(is_traced, jax.tree.leaves(given))) else np
    vector = xp.ravel(xp.asarray(given, float))
    if vector.size not in (1, len(names)):
        raise ValueError(f"`{name}` must have one number for each of {', '.join(names)}.")
    return vector + xp.zeros(len(names))


def _within(lower: Any, upper: Any) -> Any:
    """A start of ones, or as SciPy chooses it between bounds."""
    xp: Any = jnp if is_traced(lower) or is_traced(upper) else np
    has_lower, has_upper = xp.isfinite(lower), xp.isfinite(upper)
    low, high = xp.where(has_lower, lower, 0), xp.where(has_upper, upper, 0)
    return xp.where(has_upper, xp.where(has_lower, (low + high) / 2, high - 1), low + 1)


def _require_known(argument: str, given: Any, names: tuple[str, ...]) -> None:
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"`{argument}` has {unknown[0]!r}, but `f` has only {', '.join(names)}.")
