"""Batches of rollouts with contact, beside MJX. Run `python -m benchmarks.rollouts [--arm]`."""

import argparse
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from mujoco import mjx

from benchmarks.comparison import compare, measure, print_comparisons
from benchmarks.tables import print_setting, print_table
from benchmarks.timing import Compiled
from robodiff import contact
from robodiff.robots import pushing

BATCH, STEPS, DT = 256, 50, 0.004
BOX = """<mujoco><worldbody><geom type="plane" size="0 0 1" friction="0.5"/>
  <body pos="0 0 0.05"><freejoint/><geom type="box" size="0.05 0.05 0.05" friction="0.5"/></body>
</worldbody></mujoco>"""
STEPPERS = {"convex": contact.Dynamic(coulomb=False), "Coulomb": contact.Dynamic()}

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
        last, _ = jax.lax.scan(lambda data, _: (mjx.step(on_device, data), None), data.replace(qvel=qvel), length=STEPS)
        return last.qpos

    return run


def by_robodiff(
    model: mujoco.MjModel,
    qpos: np.ndarray,
    control: np.ndarray,
    stepper: contact.Dynamic,
    steps: int = STEPS,
    dt: float = DT,
) -> Rollout:
    scene, controls = contact.Scene.from_mujoco(model), np.tile(control, (steps, 1))
    return lambda qvel: contact.rollout(scene, contact.State(qpos, qvel), controls, dt, stepper).qpos[-1]


def launches(model: mujoco.MjModel, batch: int) -> np.ndarray:
    """Velocities that send the box along the floor at 1 m/s, in every direction, with a spin."""
    rng, qvel = np.random.default_rng(0), np.zeros((batch, model.nv))
    heading = rng.uniform(0, 2 * np.pi, batch)
    qvel[:, -6], qvel[:, -5], qvel[:, -1] = np.cos(heading), np.sin(heading), rng.normal(size=batch)
    return qvel


def batched(run: Rollout, qvel: np.ndarray, with_gradients: bool) -> Compiled:
    """Gives the last positions, and the gradients of their sums of squares or None."""

    def one(qvel: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        if not with_gradients:
            return run(qvel), None
        qpos, pull_back = jax.vjp(run, qvel)
        return qpos, pull_back(2 * qpos)[0]

    return Compiled(jax.vmap(one), qvel)


def slide_error(call: Compiled) -> str:
    """How far the median box ends from where Coulomb's law takes one that does not spin."""
    qpos, gradients = call()
    if not all(np.isfinite(array).all() for array in (qpos, gradients) if array is not None):
        raise RuntimeError("a rollout is not finite, so the times would not be comparable")
    seconds = STEPS * DT
    expected = seconds - 0.5 * 9.81 * seconds**2 / 2
    return f"{1e3 * np.median(abs(np.linalg.norm(qpos[:, :2], axis=1) - expected)):.1f} mm"


def box_rows() -> Iterator[list[object]]:
    model = mujoco.MjModel.from_xml_string(BOX)
    start, qvel = (model, model.qpos0, np.zeros(0)), launches(model, BATCH)
    runs = {name: by_robodiff(*start, stepper) for name, stepper in STEPPERS.items()} | {"MJX": by_mjx(*start)}
    for work in ("values", "gradients"):
        calls = {name: batched(run, qvel, work == "gradients") for name, run in runs.items()}
        results = measure(calls, BATCH * STEPS, rounds=3)
        *ours, peer = (result._replace(check=slide_error(calls[result.solver])) for result in results)
        for own in ours:
            yield from compare(f"{work}, {own.solver} model", own, [peer], "MJX")


def arm_rows() -> Iterator[list[object]]:
    model = pushing.spec().compile()
    angles = np.asarray(pushing.follow(contact.Scene.from_mujoco(model), np.array([[0.5, -0.1, 0.04]])))[0]
    start, qvel = (model, np.r_[angles, model.qpos0[7:]], angles), launches(model, BATCH)
    runs = {name: by_robodiff(*start, stepper) for name, stepper in STEPPERS.items()}
    # One call of MJX on the whole batch of arms did not return in four minutes.
    (peer,) = measure({"MJX": batched(by_mjx(*start), qvel[:1], False)}, STEPS, rounds=2)
    for work in ("values", "gradients"):
        calls = {name: batched(run, qvel, work == "gradients") for name, run in runs.items()}
        for own in measure(calls, BATCH * STEPS, rounds=2):
            theirs = 1e6 * peer.seconds, peer.seconds / own.seconds, peer.compile_seconds
            time, *rest = theirs if work == "values" else ("not run", "", "")
            yield [f"arm and box, {work}", own.solver, time, 1e6 * own.seconds, *rest, own.compile_seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arm", action="store_true", help="an arm beside the box, in place of the box alone")
    with_arm = parser.parse_args().arm
    jax.config.update("jax_enable_x64", True)
    print_setting("mujoco-mjx")
    if with_arm:
        header = ["Work", "Model", "MJX (us a step)", "robodiff", "Ratio", "MJX compiles (s)", "robodiff"]
        print_table(header, arm_rows(), "arm_rollouts")
    else:
        print_comparisons(box_rows(), "rollouts")


if __name__ == "__main__":
    main()
