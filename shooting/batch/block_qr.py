"""The Newton matrix of `banded.py`, factored by JAX so that it can stay on a device under `vmap`.

Orthogonal elimination along the segments: d rows that tie the present node to everything before it
are stacked on the segment's k rows, and a QR step leaves d rows that involve only the next node.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from shooting.banded import Blocks, equilibrate


class BlockQR(NamedTuple):
    rotations: Float[Array, "n d+k d+k"]  # Qᵀ of each step
    inverses: Float[Array, "n k k"]  # of each step's triangle
    couplings: Float[Array, "n k k"]  # from each node to the next
    last_inverse: Float[Array, "k+q k+q"]
    rows: Float[Array, " unknowns"]
    scales: Float[Array, " unknowns"]

    @classmethod
    def of(cls, blocks: Blocks, scales: Float[Array, " unknowns"]) -> "BlockQR":
        matrix, k = equilibrate(blocks, scales), blocks.segments.shape[1]
        d = k // 2

        def eliminate(
            carried: Array, segment: tuple[Array, Array]
        ) -> tuple[Array, tuple[Array, Array, Array]]:
            q, r = jnp.linalg.qr(jnp.vstack([carried, segment[0]]), mode="complete")
            following = q.T[:, d:] * segment[1]
            return following[k:], (q.T, r[:k], following[:k])

        carried, (rotations, triangles, couplings) = jax.lax.scan(
            eliminate, jnp.eye(d, k), (matrix.segments, matrix.following)
        )
        inverses = jax.vmap(lambda r: solve_triangular(r, jnp.eye(k)))(triangles)
        last = jnp.vstack([jnp.pad(carried, ((0, 0), (0, matrix.terminal.shape[1] - k))), matrix.terminal])
        return cls(rotations, inverses, couplings, jnp.linalg.inv(last), matrix.rows, scales)

    def solve(self, right: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
        """The solution, divided by `scales`."""
        n, k, _ = self.inverses.shape
        initial, defects, terminal = jnp.split(right / self.rows, [k // 2, k // 2 + n * k])

        def forward(carried: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            rotated = step[0] @ jnp.concatenate([carried, step[1]])
            return rotated[k:], rotated[:k]

        def backward(following: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            node = step[0] @ (step[2] - step[1] @ following)
            return node, node

        carried, kept = jax.lax.scan(forward, initial, (self.rotations, defects.reshape(n, k)))
        last = self.last_inverse @ jnp.concatenate([carried, terminal])
        nodes = jax.lax.scan(backward, last[:k], (self.inverses, self.couplings, kept), reverse=True)[1]
        return jnp.concatenate([nodes.ravel(), last])
