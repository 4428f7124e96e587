"""Every example in the docstrings runs."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_ngmres as ng
from jax_ngmres._curve_fit.result import CurveFit
from jax_ngmres._uncertainty.report import Uncertainty

PUBLIC = {
    name: member
    for module in (ng, ng.methods, ng.cp, ng.problems)
    for name in module.__all__
    if callable(member := getattr(module, name))
}
PUBLIC |= {
    method.__qualname__: method
    for result in (CurveFit, Uncertainty)
    for name, method in inspect.getmembers(result, inspect.isfunction)
    if not name.startswith("_")
}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_example(name):
    names = {"jax": jax, "jnp": jnp, "ng": ng, "np": np, "optax": optax}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    assert test.examples
    assert doctest.DocTestRunner().run(test).failed == 0
