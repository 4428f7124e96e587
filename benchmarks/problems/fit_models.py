"""Fitted models in the units that their fields use, with seeded data and starts."""

import dataclasses
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.special
from jax import Array
from jax.scipy.special import xlogy
from numpy import geomspace, linspace


def _either(name: str, in_numpy: Any = np, in_jax: Any = jax.numpy) -> Callable[..., Any]:
    """A function that stays in NumPy, unless it is given an array of JAX's."""

    def function(*args: Any) -> Any:
        is_jax = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(args))
        return getattr(in_jax if is_jax else in_numpy, name)(*args)

    return function


cos, exp, log, polyval, sqrt, stack = map(
    _either, ["cos", "exp", "log", "polyval", "sqrt", "stack"]
)
expit = _either("expit", scipy.special, jax.scipy.special)

# For each family of noise, the deviance of data y from a mean m: 0 for a perfect fit.
DEVIANCES: dict[str, Callable[[Array, Array], Array]] = {
    "normal": lambda y, m: (m - y) ** 2,
    "poisson": lambda y, m: xlogy(y, y) - y * log(m) + m - y,
    "gamma": lambda y, m: y / m - log(y / m) - 1,
    "binary": lambda y, m: jax.nn.softplus(m) - y * m,  # m is the log-odds
}


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    name: str
    curve: Callable[..., Array]  # of x and then the parameters
    x: np.ndarray
    truth: tuple[float, ...]
    noise: float | str  # a share of the largest mean, or another family than the normal
    # A position is guessed to within a width, not a factor: its index, and that width.
    widths: dict[int, float] = dataclasses.field(default_factory=dict)

    @property
    def deviance(self) -> Callable[[Array, Array], Array]:
        return DEVIANCES[self.noise if isinstance(self.noise, str) else "normal"]

    def loss(self, params: Array, x: Array, y: Array) -> Array:
        return self.deviance(y, self.curve(x, *params)).sum()

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        """Rounded to float32, so that both precisions have the same optimum."""
        rng, x = self._rng(), self.x.astype("float32").astype(float)
        with jax.enable_x64(True):
            mean = np.asarray(self.curve(x, *self.truth))
        if self.noise == "poisson":
            y = rng.poisson(mean)
        elif self.noise == "gamma":
            y = mean * rng.gamma(20, 1 / 20, mean.shape)
        elif self.noise == "binary":
            y = rng.logistic(size=mean.shape) < mean
        else:
            y = mean + self.noise * abs(mean).max() * rng.normal(size=mean.shape)
        return x, y.astype("float32").astype(float)

    def start(self, far: bool, seed: int) -> np.ndarray:
        """Near is within 25% or 0.3 widths; far is off by up to a factor of 3 or 1.5 widths."""
        z = self._rng(1 + far, seed).uniform(-1, 1, len(self.truth))
        start = np.array(self.truth) * (3 if far else 1.25) ** z
        for i, width in self.widths.items():
            start[i] = self.truth[i] + (1.5 if far else 0.3) * width * z[i]
        return start

    def _rng(self, *seeds: int) -> np.random.Generator:
        return np.random.default_rng([zlib.crc32(self.name.encode()), *seeds])


def bell(x: Any, centre: Any, width: Any) -> Array:
    return exp(-(((x - centre) / width) ** 2) / 2)


def ratio(x: Array, *c: Array) -> Array:
    """Two polynomials of one degree, the lower with a constant term of 1."""
    c, k = stack(c), len(c) // 2 + 1
    return polyval(c[:k][::-1], x) / (1 + x * polyval(c[k:][::-1], x))


# fmt: off
MODELS = [
    # Decays
    Model("capacitor", lambda t, q, tau: q * exp(-t / tau),
          linspace(0, 1e-5, 40), (5e-9, 2.2e-6), 1e-2),
    Model("isotope", lambda t, a, k, b: a * exp(-k * t) + b,
          linspace(0, 8e8, 60), (3.7e10, 4.2e-9, 2e9), 3e-3),
    Model("drug clearance", lambda t, a, k, b, m: a * exp(-k * t) + b * exp(-m * t),
          geomspace(60, 9e4, 30), (4e-5, 9e-4, 8e-6, 3e-5), 3e-3),
    Model("three lifetimes",
          lambda t, a, u, b, v, c, w: a * exp(-t / u) + b * exp(-t / v) + c * exp(-t / w),
          linspace(0, 2e-8, 80), (9e3, 8e-10, 5e3, 2.5e-9, 2e3, 7e-9), 1e-4),
    Model("stress relaxation", lambda t, g, tau, beta: g * exp(-((t / tau) ** beta)),
          geomspace(0.1, 5e3, 40), (2.4e9, 350, 0.55), 5e-3),
    Model("ring-down", lambda t, a, k, w, phase: a * exp(-k * t) * cos(w * t + phase),
          linspace(0, 0.01, 100), (2e-6, 300, 2765, 0.6), 2e-2, {2: 200, 3: 0.5}),
    Model("creep", lambda t, a, k: a * (1 - exp(-k * t)),
          linspace(3e3, 9e4, 16), (3e-3, 3e-6), 1e-3),
    Model("Arrhenius", lambda t, a, e: a * exp(-e / (8.314 * t)),
          linspace(300, 380, 17), (2e11, 7.5e4), 5e-3, {1: 4e3}),
    Model("glass viscosity", lambda t, a, b, c: a * exp(b / (t - c)),
          linspace(900, 1300, 21), (3e-3, 9e3, 480), 1e-3, {1: 1e3, 2: 50}),
    Model("diode", lambda v, i, n: i * (exp(v / (0.02585 * n)) - 1),
          linspace(0.3, 0.65, 30), (2e-12, 1.3), 3e-3, {1: 0.15}),
    Model("learning curve", lambda n, a, p, c: a * n**-p + c,
          geomspace(1e6, 1e10, 25), (410, 0.34, 1.7), 1e-3, {1: 0.08}),
    # Peaks
    Model("emission line", lambda w, a, c, s, b: a * bell(w, c, s) + b,
          linspace(4850, 4872, 60), (3e-14, 4861.3, 1.6, 4e-15), 1e-2, {1: 1.6}),
    Model("cavity", lambda f, a, c, w: a / (1 + ((f - c) / w) ** 2),
          linspace(9.17e9, 9.21e9, 81), (4e-6, 9.19e9, 3e6), 1e-2, {1: 3e6}),
    Model("chromatogram",
          lambda t, a, c, s, b, d, u, e, k: a * bell(t, c, s) + b * bell(t, d, u) + e * exp(-k * t),
          linspace(0, 600, 200), (8e5, 250, 18, 5e5, 320, 25, 2e5, 4e-3), 1e-2, {1: 18, 4: 25}),
    Model("aerosol", lambda d, n, c, s: n * bell(log(d), log(c), s),
          geomspace(1e-8, 3e-6, 40), (6e9, 1.5e-7, 0.6), 2e-2),
    Model("black body", lambda w, a, t: a * (1e-6 / w) ** 5 / (exp(1.4388e-2 / (w * t)) - 1),
          linspace(4e-7, 3e-6, 50), (1.2e14, 3200), 1e-2),
    Model("centred beam", lambda x, a, c, s, b: a * bell(x, c, s) + b,
          linspace(-2e-4, 2e-4, 61), (4e4, 0, 4e-5, 0), 1e-2, {1: 4e-5, 3: 2e3}),
    # Sigmoids
    Model("population", lambda t, k, r, c: k * expit(r * (t - c)),
          linspace(1800, 2000, 21), (3.2e8, 0.027, 1950), 5e-3, {2: 35}),
    Model("dose response", lambda c, low, top, half, n: low + top / (1 + (half / c) ** n),
          geomspace(1e-10, 1e-5, 24), (1.2e3, 5.5e4, 3e-8, 1.3), 1e-2),
    Model("tumour", lambda t, a, b, k: a * exp(-b * exp(-k * t)),
          linspace(0, 4e6, 25), (2e-6, 6, 1.1e-6), 1e-2),
    Model("Richards growth", lambda t, a, c, k, n: a * (1 + n * exp(-k * (t - c))) ** (-1 / n),
          linspace(0, 140, 29), (1.8e4, 60, 0.08, 0.7), 5e-3, {1: 15}),
    Model("Fermi edge", lambda e, a, c, w, b: a * expit((c - e) / w) + b,
          linspace(16.7, 17, 61), (5e4, 16.86, 0.012, 900), 1e-2, {1: 0.025}),
    # Rational functions and polynomials
    Model("enzyme", lambda s, v, k: v * s / (k + s),
          geomspace(1e-6, 1e-3, 14), (3e-9, 4e-5), 1e-2),
    Model("inhibited enzyme", lambda s, v, k, i: v * s / (k + s + s * s / i),
          geomspace(1e-6, 1e-2, 22), (8e-8, 6e-5, 9e-4), 1e-2),
    Model("conductivity", ratio, linspace(5, 400, 80), (2, 0.9, 4e-3, 3e-3, 2e-4), 2e-3),
    Model("heat capacity", ratio, linspace(10, 900, 120),
          (0.5, 0.02, 3e-3, 2e-5, 6e-3, 9e-5, 7e-7), 1e-3),
    Model("Sellmeier", lambda w, b, c, d: sqrt(1 + b * w**2 / (w**2 - c) - d * w**2),
          linspace(3.5e-7, 1.6e-6, 26), (1.27, 8.5e-15, 1.1e10), 1e-5),
    Model("gas enthalpy", lambda t, a, b, c, d, e: a + t * (b + t * (c + t * d)) + e / t**2,
          linspace(300, 1200, 37), (25, 5.5e-2, -3.4e-5, 8e-9, -1.4e5), 1e-4),
    # Likelihoods
    Model("muon counts", lambda t, a, tau, b: a * exp(-t / tau) + b,
          linspace(0, 2e-5, 80), (4e3, 2.2e-6, 12), "poisson"),
    Model("gamma-ray line", lambda e, a, c, s, b: a * bell(e, c, s) + b,
          linspace(6.5e5, 6.74e5, 97), (300, 6.617e5, 1.4e3, 25), "poisson", {1: 1.4e3}),
    Model("claims", lambda income, a, b, c: exp(a + income * (b + income * c)),
          linspace(1e4, 2e5, 150), (1.5, 2e-5, -8e-11), "poisson"),
    Model("noise spectrum", lambda f, a, p, b: a * f**-p + b,
          geomspace(0.1, 1e4, 120), (3e-15, 1.1, 2e-17), "gamma"),
    Model("toxicity", lambda dose, a, b: a + b * dose,
          linspace(0, 4e-7, 300), (-3, 1.6e7), "binary"),
]
# fmt: on
