"""Takes the dense trust-region steps in NumPy, for a fit whose residuals are on the host.

A small fit is then done in the time of a few calls to XLA, and nothing is compiled. The steps come
from the same functions as the solver's. Of its stopping rule only the plain case is here: J has
full rank, and what is left is far inside the standard errors. Any doubt is left to the solver.
"""

from jax_ngmres._gauss_newton.in_numpy.iteration import fitted

__all__ = ["fitted"]
