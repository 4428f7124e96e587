"""Every example in the docstrings runs."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import optax
import pytest

import jax_ngmres as ng

PUBLIC = {
    name: member
    for module in (ng, ng.methods, ng.cp, ng.problems)
    for name in module.__all__
    if callable(member := getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_example(name):
    names = {"jax": jax, "jnp": jnp, "ng": ng, "optax": optax}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    assert test.examples
    assert doctest.DocTestRunner().run(test).failed == 0
