"""Carry a plate with a seven-joint arm, turned so that the worst gust of wind does least."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from scipy import optimize

from robodiff import bilevel, rigid, viz
from robodiff.robots import arm

STEPS, DT = 20, 0.15  # s
TIMES = DT * np.arange(STEPS + 1)
START, GOAL = np.array([[pan, 0.4, 0, 1.1, 0, -0.6, 0] for pan in (-1.2, 1.2)])  # rad; the plate leans by 52 degrees
TOP_SPEED = 2.0  # rad/s
STRONGEST, STRONGEST_VERTICAL = 2.0, 1.0  # gusts; a gust's load is its component along the plate's normal
GUARDED = np.isin(np.arange(STEPS + 1), (9, 10, 11))  # the samples at which the load may be limited
LIMIT = 1.3
# On a level plate many gusts tie for worst, and the load has a kink. This much curvature rounds it off.
ROUNDING = 0.05
# Each plan's weight on the squared load, and its limit on the load.
PLANS = {"ignored": (0.0, 2 * STRONGEST), "as a cost": (1.0, 2 * STRONGEST), "as a constraint": (0.0, LIMIT)}

# Its least cost is minus the worst load, or less by up to 1.5 ROUNDING where the worst gust is not of full strength.
GUST = bilevel.Program(
    lambda gust, normal: normal @ gust + ROUNDING / 2 * (gust @ gust - STRONGEST**2),
    inequalities=lambda gust, _: [gust @ gust - STRONGEST**2, jnp.array([1, -1]) * gust[2] - STRONGEST_VERTICAL],
)


class Motion(NamedTuple):
    """At each of TIMES."""

    angles: jax.Array
    accelerations: jax.Array
    efforts: jax.Array  # torques over their limits
    normals: jax.Array
    gusts: bilevel.Solution
    loads: jax.Array


def make_model() -> mujoco.MjModel:
    spec = arm.spec()
    spec.body(arm.TOOL).add_geom(
        type=mujoco.mjtGeom.mjGEOM_BOX, size=[0.16, 0.16, 0.004], pos=[0, 0, 0.004], mass=0.5, rgba=[0.2, 0.45, 0.8, 1]
    )
    return spec.compile()


def move(speeds: jax.Array, robot: rigid.Model) -> Motion:
    """From rest to rest by backward Euler steps at these joint speeds, with the worst gust at every sample."""
    velocities = jnp.pad(speeds.reshape(STEPS, -1), ((1, 1), (0, 0)))
    angles, accelerations = START + DT * jnp.cumsum(velocities[:-1], axis=0), jnp.diff(velocities, axis=0) / DT

    def sample(q: jax.Array, v: jax.Array, a: jax.Array) -> Motion:
        frames = rigid.kinematics(robot, q)
        torques = rigid.mass_matrix(robot, frames) @ a + rigid.bias_forces(robot, frames, v) + robot.dof_damping * v
        normal = frames.rotation[robot.structure.body_names.index(arm.TOOL), :, 2]
        gust = bilevel.solve(GUST, jnp.zeros(3), normal)
        return Motion(q, a, torques / robot.actuator_forcerange[:, 1], normal, gust, -GUST.cost(gust.x, normal))

    return jax.vmap(sample)(angles, velocities[:-1], accelerations)


def lower(speeds: jax.Array, robot: rigid.Model, weight: float, limit: float) -> dict:
    return {"motion": move(speeds, robot), "range": robot.jnt_range, "weight": weight, "limit": limit}


def cost(speeds: jax.Array, known: dict) -> jax.Array:
    motion = known["motion"]
    return (speeds @ speeds + 0.05 * jnp.sum(motion.accelerations**2) + known["weight"] * jnp.sum(motion.loads**2)) / 2


def excesses(_: jax.Array, known: dict) -> list[jax.Array]:
    motion = known["motion"]
    low, high = known["range"].T
    return [motion.efforts**2 - 1, low - motion.angles, motion.angles - high, motion.loads[GUARDED] - known["limit"]]


CARRY = bilevel.Program(cost, lambda _, known: known["motion"].angles[-1] - GOAL, excesses)


def plan(robot: rigid.Model, weight: float, limit: float) -> bilevel.Result:
    straight = np.tile((GOAL - START) / TIMES[-1], STEPS)
    return bilevel.minimize(CARRY, lower, straight, (robot, weight, limit), bounds=(-TOP_SPEED, TOP_SPEED), tol=1e-7)


def checked_load(normal: np.ndarray) -> float:
    """The worst load without rounding, by SciPy's solver and not by ours."""
    found = optimize.minimize(
        lambda gust: normal @ gust,
        -normal,
        jac=lambda _: normal.copy(),
        method="SLSQP",
        bounds=[(None, None), (None, None), (-STRONGEST_VERTICAL, STRONGEST_VERTICAL)],
        constraints={"type": "ineq", "fun": lambda gust: STRONGEST**2 - gust @ gust, "jac": lambda gust: -2 * gust},
        tol=1e-8,
    )
    return -found.fun if found.success else np.nan


def main(headless: bool = False, out: Path | None = None) -> int:
    """Plan, play in the browser unless `headless`, and write a replay and a plot to `out` if it is given."""
    model, motions, loads = make_model(), {}, {}
    robot = rigid.Model.from_mujoco(model)
    for name, (weight, limit) in PLANS.items():
        result = plan(robot, weight, limit)
        if result.status != bilevel.Status.SOLVED:
            print(f"FAILED to plan with the gust {name}: {result.message}")
            return 1
        motion = motions[name] = result.lower["motion"]
        load = loads[name] = np.array([checked_load(normal) for normal in motion.normals])
        print(
            f"Gust {name:16} worst load: mean {load.mean():.3f}, midway {load[GUARDED].max():.3f}; "
            f"ours less SciPy's {min(motion.loads - load):.0e} to {max(motion.loads - load):.0e}; "
            f"{result.iterations} upper steps",
            flush=True,
        )
    play(model, motions, headless, out)
    if out is not None:
        tilts = {name: np.degrees(np.arccos(motion.normals[:, 2])) for name, motion in motions.items()}
        efforts = {name: 100 * np.abs(motion.efforts).max(axis=1) for name, motion in motions.items()}
        panels = [
            viz.Panel("worst load, by SciPy", loads, limits=[LIMIT]),
            viz.Panel("tilt of the plate (deg)", tilts),
            viz.Panel("peak torque (% of limit)", efforts),
        ]
        viz.save_plot(out / "gust.png", TIMES, panels, shaded={"limit applies": GUARDED & np.roll(GUARDED, -1)})
        print(f"Wrote replay.html and gust.png to {out}")
    confirmed = all(np.all(loads[name] <= motions[name].loads + 1e-6) for name in PLANS)
    return 0 if confirmed and loads["as a cost"].mean() < loads["ignored"].mean() else 1


def play(model: mujoco.MjModel, motions: dict[str, Motion], headless: bool, out: Path | None) -> None:
    """One plan after another, with an arrow along the worst gust."""
    data, frame = mujoco.MjData(model), DT / 5
    with viz.Player(model, live=not headless, save=out and out / "replay.html") as player:
        for name, motion in motions.items():
            samples = np.c_[motion.angles, motion.gusts.x, motion.loads]
            for time in np.arange(-0.3, TIMES[-1] + 0.3, frame):
                values = np.array([np.interp(time, TIMES, column) for column in samples.T])
                data.qpos, data.body(arm.TOOL).xfrc_applied[:3] = values[:7], values[7:10]
                data.time += frame
                mujoco.mj_kinematics(model, data)
                player.show(data, f"gust {name}: worst load {values[10]:.2f}")
