"""Times mujodico on a Go1 whose feet alone collide. It pins its own MuJoCo, so `benchmarks.rival` runs this file in an
environment of its own. It takes a saved drive, and prints the seconds to compile and for a step, without and with the
gradient, and the trunk's last height."""

import sys
import time

import jax
import mujoco
import numpy as np
from mujodico import mjx


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    model, drive = mujoco.MjModel.from_xml_path(sys.argv[1]), np.load(sys.argv[2])
    model.geom_contype, model.geom_conaffinity = drive["contype"], drive["conaffinity"]
    on_device = mjx.put_model(model, contact_approximation="Hunt-Crossley", contact_smoothing=0.0)
    start, controls = mjx.make_data(on_device).replace(qpos=jax.numpy.asarray(drive["qpos"])), drive["controls"]

    def step(data: mjx.Data, control: jax.Array) -> tuple[mjx.Data, jax.Array]:
        data = mjx.step(on_device, data.replace(ctrl=control))
        return data, data.qpos

    def path(controls: jax.Array) -> jax.Array:
        return jax.lax.scan(step, start, controls)[1]

    jitted = jax.jit(path), jax.jit(jax.grad(lambda controls: (path(controls) ** 2).sum()))
    for function in jitted:
        times = []
        for _ in range(6):
            began = time.perf_counter()
            function(controls).block_until_ready()
            times.append(time.perf_counter() - began)
        print(times[0] - min(times), min(times) / len(controls))
    print(float(jitted[0](controls)[-1, 2]))


if __name__ == "__main__":
    main()
