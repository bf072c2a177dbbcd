"""One of the two processes of test_batching.py, with three virtual devices: worker.py ADDRESS FOLDER RANK."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jaxlib import _jax

from robodiff import qp, smoothing


def clip(x):
    return qp.solve(qp.Problem(jnp.eye(1), -x[None], lb=jnp.zeros(1)), backend="native").x[0]


def results(**split):
    """No size here divides by the number of devices."""
    key, xs = jax.random.key(0), jnp.linspace(-1, 1, 10)

    def mean(point):
        return smoothing.randomized(lambda x: point[1] * clip(x), 0.5, samples=50, **split)(key, point[0])

    def locate(x):
        return clip(x), jax.pure_callback(lambda _: np.float64(jax.process_index()), x, x, vmap_method="sequential")

    value, gradient = jax.value_and_grad(mean)(jnp.array([0.1, 2.0]))
    clipped, process = smoothing.batch_map(locate, xs, **split)
    return {"mean": value, "gradient": gradient, "clipped": clipped, "process": process}


def main(address, folder, rank):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 3)
    jax.config.update("jax_disable_most_optimizations", True)
    # Gloo would listen wherever the host's name resolves to, and JAX has no setting for that.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=60,
    )
    alone = {"0": ("whole", {}), "1": ("local", {"devices": jax.local_devices()})}[rank]
    for name, split in ((f"all{rank}", {"devices": jax.devices(), "chunk": 4}), alone):
        np.savez(f"{folder}/{name}.npz", **jax.jit(functools.partial(results, **split))())
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(*sys.argv[1:])
