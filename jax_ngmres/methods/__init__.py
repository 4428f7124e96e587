"""Methods for `minimize`: `Fused` is the default, and `Classic` the paper's."""

from jax_ngmres.methods._classic import Classic
from jax_ngmres.methods._dense import Dense
from jax_ngmres.methods._fused import Fused
from jax_ngmres.methods._lbfgs import LBFGS
from jax_ngmres.methods._ncg import NCG
from jax_ngmres.methods._steepest_descent import SteepestDescent

__all__ = ["LBFGS", "NCG", "Classic", "Dense", "Fused", "SteepestDescent"]
