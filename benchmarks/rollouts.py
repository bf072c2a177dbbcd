"""Batches of rollouts with contact, beside MJX. Run `python -m benchmarks.rollouts`."""

import functools
import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from mujoco import mjx

from benchmarks.timing import best_times, print_setting, print_table
from robodiff import contact
from robodiff.robots import pushing

BATCH, STEPS, DT = 256, 50, 0.004
BOX = """<mujoco><worldbody><geom type="plane" size="0 0 1" friction="0.5"/>
  <body pos="0 0 0.05"><freejoint/><geom type="box" size="0.05 0.05 0.05" friction="0.5"/></body>
</worldbody></mujoco>"""

# From the starting velocity, (nv,), to the last position, (nq,).
Rollout = Callable[[jax.Array], jax.Array]


def by_mjx(model: mujoco.MjModel, qpos: np.ndarray, control: np.ndarray) -> Rollout:
    """With one solver iteration, which is its quickest, and the only count that it can differentiate in reverse."""
    model.opt.timestep, model.opt.iterations, model.opt.ls_iterations = DT, 1, 4
    model.opt.cone = mujoco.mjtCone.mjCONE_PYRAMIDAL
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_EULERDAMP.value
    on_device = mjx.put_model(model, impl="jax")
    data = mjx.make_data(model, impl="jax").replace(qpos=jnp.asarray(qpos), ctrl=jnp.asarray(control))

    def run(qvel: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda data, _: (mjx.step(on_device, data), None), data.replace(qvel=qvel), length=STEPS)[
            0
        ].qpos

    return run


def by_robodiff(scene: contact.Scene, stepper: contact.Dynamic, qpos: np.ndarray, control: np.ndarray) -> Rollout:
    controls = np.tile(control, (STEPS, 1))
    return lambda qvel: contact.rollout(scene, contact.State(qpos, qvel), controls, DT, stepper).qpos[-1]


def compare(
    name: str, model: mujoco.MjModel, qpos: np.ndarray, control: np.ndarray, peer_batches: tuple[int, int]
) -> Iterator[list[object]]:
    """The box is launched along the floor at 1 m/s, in every direction, with a spin.

    `peer_batches` are how many rollouts MJX gets for values and for gradients.
    """
    rng, scene, qvel = np.random.default_rng(0), contact.Scene.from_mujoco(model), np.zeros((BATCH, model.nv))
    heading = rng.uniform(0, 2 * np.pi, BATCH)
    qvel[:, -6], qvel[:, -5], qvel[:, -1] = np.cos(heading), np.sin(heading), rng.normal(size=BATCH)
    steppers = {"convex": contact.Dynamic(coulomb=False), "Coulomb": contact.Dynamic()}
    own_runs = [(by_robodiff(scene, stepper, qpos, control), BATCH) for stepper in steppers.values()]
    for work, peer_batch in zip(("values", "gradients"), peer_batches, strict=True):
        runs = own_runs + ([(by_mjx(model, qpos, control), peer_batch)] if peer_batch else [])
        calls, compiling = [], []
        for run, batch in runs:
            function = run if work == "values" else jax.value_and_grad(lambda qvel, run=run: jnp.sum(run(qvel) ** 2))
            jax.clear_caches()
            started, velocities = time.perf_counter(), jnp.asarray(qvel[:batch])
            calls.append(functools.partial(jax.jit(jax.vmap(function)).lower(velocities).compile(), velocities))
            compiling.append(time.perf_counter() - started)
        times = 1e6 * np.array(best_times(calls, rounds=2)) / [batch * STEPS for _, batch in runs]
        for k, label in enumerate(steppers):
            peer = (times[2], times[2] / times[k], compiling[2]) if peer_batch else ("not run", "", "")
            yield [f"{name}, {work}", label, peer[0], times[k], *peer[1:], compiling[k]]


def rows() -> Iterator[list[object]]:
    box = mujoco.MjModel.from_xml_string(BOX)
    yield from compare("box", box, box.qpos0, np.zeros(0), (BATCH, BATCH))
    arm = pushing.spec().compile()
    angles = np.asarray(pushing.follow(contact.Scene.from_mujoco(arm), np.array([[0.5, -0.1, 0.04]])))[0]
    # One call of MJX on the whole batch of arms did not return in four minutes.
    yield from compare("arm and box", arm, np.r_[angles, arm.qpos0[7:]], angles, (1, 0))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_setting("mujoco-mjx")
    print_table(["Work", "Model", "MJX (us a step)", "robodiff", "Ratio", "MJX compiles (s)", "robodiff"], rows())


if __name__ == "__main__":
    main()
