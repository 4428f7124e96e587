"""A `Factor` of BᵀB + diag(shift) that stays in XLA, by eliminating independent blocks.

B = [E F]. E has the local columns, in blocks of which no row meets two: a bundle's points, or each
curve's own parameters. F has the shared ones. With E = QR and W = QᵀF, what is left to factor is
the Schur complement FᵀF − WᵀW, which is small and dense (Triggs and others, 2000).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._linalg.cholesky import inverse_root, inverse_roots
from jax_ngmres._linalg.pair_sums import PairSums, added_at, taken
from jax_ngmres._runtime.drivers import stage
from jax_ngmres._runtime.loops import plain_loop
from jax_ngmres._trees import vector as vec

_ULPS = 8  # of a Gram matrix's diagonal, added so that its rounding leaves it positive
_RETRY = 16  # times more, when it has not


class _Factored(NamedTuple):
    local: Array  # R⁻¹, block by block
    links: Array  # W
    shared: Array  # the same for the Schur complement


class Schur(NamedTuple):
    """The shared columns are in groups, such as a camera's. Its indices are padded with `ABSENT`.

    A piece is a row's entries in one group, and a link is W's part for one block and one group.
    """

    local_columns: Any  # by block
    shared_columns: Any  # by group
    local_entries: Any  # by row
    row_blocks: Any
    piece_entries: Any
    link_blocks: Any
    link_groups: Any
    blocks: PairSums  # of rows, for EᵀE
    links: PairSums  # of a row and a piece, for W
    piece_pairs: PairSums  # for the lower half of FᵀF
    link_pairs: PairSums  # and of WᵀW

    @property
    def flops(self) -> float:
        (groups, width), depth = self.shared_columns.shape, self.local_columns.shape[1]
        products = self.piece_pairs.left.size + depth * self.link_pairs.left.size
        return 2.0 * products * width**2 + (groups * width) ** 3

    def factor(self, entries: Array, shift: Array, balance: None = None) -> _Factored:
        q, local = self._orthonormalised(taken(entries, self.local_entries), shift)
        pieces = taken(entries, self.piece_entries)[:, None]
        links = self.links(q[:, None], pieces)
        lower = self.piece_pairs(pieces, pieces) - self.link_pairs(links, links)
        groups, width = self.shared_columns.shape
        lower = lower.reshape(groups, groups, width, width).swapaxes(1, 2)
        matrix = lower.reshape(groups * width, -1) + jnp.diag(
            taken(shift, self.shared_columns, 1).ravel()
        )
        return _Factored(local, links, _positive_root(matrix)[None])

    @stage
    def solve(self, factored: _Factored, b: Array) -> Array:
        local, links, shared = factored
        y = _times(local, taken(b, self.local_columns), 1)
        pulls = _times(links, taken(y, self.link_blocks), 1)
        rest = added_at(taken(b, self.shared_columns), self.link_groups, -pulls)
        x = _times(shared, _times(shared, rest.reshape(1, -1), 1), 2).reshape(rest.shape)
        y = added_at(y, self.link_blocks, -_times(links, taken(x, self.link_groups), 2))
        own = added_at(jnp.zeros_like(b), self.local_columns, _times(local, y, 2))
        return added_at(own, self.shared_columns, x)

    def _orthonormalised(self, rows: Array, shift: Array) -> tuple[Array, Array]:
        """Q and R⁻¹. A second pass finds the digits that EᵀE loses (Fukaya and others, 2020)."""
        identity = jnp.eye(rows.shape[1], dtype=rows.dtype)
        damping = jnp.sqrt(taken(shift, self.local_columns, 1))[..., None]
        root = jnp.broadcast_to(identity, (len(damping), *identity.shape))
        for _ in range(1 if rows.dtype == np.float64 else 2):  # float64 has enough for any shift
            gram = self.blocks(rows[:, None], rows[:, None])
            gram += vec.batched_product(damping * root, damping * root, (1, 1))
            step = inverse_roots(gram, _ULPS * vec.eps((rows,)))
            rows = _times(taken(step, self.row_blocks), rows, 1)
            root = vec.batched_product(root, step, (2, 1))
        return rows, root


def _times(matrices: Array, vectors: Array, axis: int) -> Array:
    """Each with its own, along that axis of the matrices."""
    return vec.batched_product(vectors[:, None], matrices, (2, axis))[:, 0]


def _positive_root(lower: Array) -> Array:
    """Of a matrix that is positive but for the rounding of terms near 1."""

    def has_failed(carry: tuple[Array, Array]) -> Array:
        return ~vec.is_finite((carry[1],)) & (carry[0] < 1)

    def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return _RETRY * carry[0], inverse_root(lower, carry[0])

    least = jnp.asarray(_ULPS * vec.eps((lower,)), lower.dtype)
    return plain_loop(has_failed, again, (least, jnp.nan * lower))[1]
