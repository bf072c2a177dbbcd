"""How often planning through friction and contact succeeds, over ten seeds, and how the plans fare in MuJoCo."""

import time
from collections.abc import Iterator

import jax
import numpy as np

from benchmarks.tables import print_setting, print_table
from robodiff import contact, smoothing, trajopt
from robodiff.demos import cartpole as demo
from robodiff.demos import plan_push, rotate
from robodiff.robots import cartpole, tabletop

SEEDS = range(10)


def count(flags: object) -> str:
    return f"{np.count_nonzero(flags)} of {len(SEEDS)}"


def spread(values: np.ndarray) -> str:
    return f"{np.median(values):.3g} / {np.max(values):.3g}"


def swing_ups() -> Iterator[list[object]]:
    """The seed sets the samples, and each joint's friction to between half and one and a half times the file's."""
    nominal = contact.Scene.from_mjcf(cartpole.MODEL)
    for name, method in cartpole.METHODS.items():
        results = []
        for seed in SEEDS:
            friction = nominal.dof_frictionloss * np.random.default_rng(seed).uniform(0.5, 1.5, 2)
            scene = nominal.set(dry_friction=dict(zip(("cart", "pole"), friction, strict=True)))
            rest, began = np.zeros((cartpole.STEPS, 1)), time.perf_counter()
            plan = trajopt.ilqr(cartpole.swing_up(scene), rest, method, jax.random.key(seed), max_iter=demo.ITERATIONS)
            seconds = time.perf_counter() - began
            held = cartpole.tilt(demo.run_in_mujoco(scene, plan)[0][cartpole.STEPS :]).max()
            results.append((cartpole.tilt(plan.state(-1).qpos), plan.cost, held, seconds))
        tilt, cost, held, seconds = np.transpose(results)
        upright, kept = count(tilt < demo.TOLERANCE), count(held < demo.TOLERANCE)
        yield [name, upright, spread(tilt), spread(cost), kept, np.median(seconds)]


def moves() -> Iterator[list[object]]:
    """The seed sets the target and the guesses."""
    tasks = {
        "push": ([plan_push.FINGER], [0.1, -0.08, np.radians(-40)], [0.2, 0.08, np.radians(40)]),
        "rotate": (rotate.FINGERS, [0, 0, np.radians(-90)], [0, 0, np.radians(90)]),
    }
    for task, name, method, model in (
        ("push", "exact", smoothing.Exact(), tabletop.CONVEX),
        ("push", "barrier", tabletop.METHOD, tabletop.CONVEX),
        ("push", "barrier", tabletop.METHOD, tabletop.COULOMB),
        ("rotate", "barrier", tabletop.METHOD, tabletop.CONVEX),
    ):
        fingers, low, high = tasks[task]
        scene, results = tabletop.scene(fingers), []
        for seed in SEEDS:
            target, began = np.random.default_rng(100 + seed).uniform(low, high), time.perf_counter()
            plan = tabletop.plan_move(scene, target, model, seed, method)
            seconds = time.perf_counter() - began
            sound = plan.status != trajopt.Status.FAILED_ROLLOUT
            ends = plan.state(-1).qpos, tabletop.replay_in_mujoco(scene, plan)[-1]
            errors = [(sound and tabletop.has_arrived(end, target), *tabletop.error(end, target)) for end in ends]
            results.append([*np.ravel(errors), seconds])
        *columns, seconds = np.transpose(results)
        for where, (arrived, distance, angle) in (("robodiff", columns[:3]), ("MuJoCo", columns[3:])):
            errors = spread(1e3 * distance), spread(np.degrees(angle))
            yield [
                task,
                "Coulomb" if model.coulomb else "convex",
                name,
                where,
                count(arrived),
                *errors,
                np.median(seconds) if where == "robodiff" else "",
            ]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_setting("mujoco")
    print("Pairs of numbers are the median and the worst. Times are medians, and so leave out compiling.")
    print_table(["Gradients", "Upright", "Tilt (rad)", "Cost", "Held in MuJoCo", "Time (s)"], swing_ups(), "swing_ups")
    print_table(
        ["Task", "Model", "Gradients", "Run in", "Arrived", "Miss (mm)", "Miss (deg)", "Time (s)"], moves(), "moves"
    )


if __name__ == "__main__":
    main()
