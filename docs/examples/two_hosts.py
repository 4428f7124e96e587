"""Least squares over data that several processes hold between them.

Run `python two_hosts.py ADDRESS COUNT INDEX` once for each process, where ADDRESS is the host
and a free port of process 0. On one machine:

    python two_hosts.py 127.0.0.1:9876 2 0 & python two_hosts.py 127.0.0.1:9876 2 1
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jax_ngmres as ng


def loss(w: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((x @ w - y) ** 2)


def main(address: str, count: int, index: int) -> None:
    jax.distributed.initialize(
        address,
        count,
        index,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    mesh = Mesh(jax.devices(), ("rows",))
    by_rows, everywhere = (NamedSharding(mesh, PartitionSpec(*spec)) for spec in (["rows"], []))

    # Each process has its own rows. Global arrays must travel in `args`, not in a closure.
    x, noise = np.split(np.random.default_rng(index).normal(size=(500, 5)), [4], axis=1)
    y = x @ [1, 2, 3, 4] + 0.1 * noise[:, 0]
    data = tuple(jax.make_array_from_process_local_data(by_rows, np.float32(a)) for a in (x, y))
    start = jax.make_array_from_process_local_data(everywhere, np.zeros(4, np.float32))

    result = ng.minimize(loss, start, args=data)
    print(ng.Status(int(result.status)).name, *np.asarray(result.params))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
