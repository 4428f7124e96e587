"""CP (CANDECOMP/PARAFAC) decomposition of dense and sparse tensors."""

from jax_ngmres.cp._als import als_sweep, loss
from jax_ngmres.cp._decompose import decompose
from jax_ngmres.cp._decomposition import Decomposition

__all__ = ["Decomposition", "als_sweep", "decompose", "loss"]
