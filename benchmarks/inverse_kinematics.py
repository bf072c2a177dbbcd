"""Steps of inverse kinematics beside mink, and random reaches. Run `python -m benchmarks.inverse_kinematics`."""

import collections
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import mink
import mujoco
import numpy as np

from benchmarks.comparison import Result, compare, print_comparisons
from benchmarks.datasets import folder
from benchmarks.reaching import among_obstacles, deepest_overlap, place, random_reach
from benchmarks.tables import print_setting, print_table
from robodiff import Pose, contact, ik, qp

DT, SPEED, MARGIN = 0.01, 3.0, 0.005  # s, rad/s, m
STEPS, ROUNDS = 1000, 5
REACHES, STEPS_PER_REACH = 1000, 300
MOST_OVERLAP = 1e-3  # m
ARRIVED = 0.01, 0.05  # m, rad
# Where mink starts to look at a pair, in m. It is quickest with the least, but may then see a collision too late.
DETECTION_DISTANCES = 0.01, 0.02, 0.05

Stepper = Callable[[int], np.ndarray]  # from the tick to the next qpos


class Course(NamedTuple):
    """Frames follow circles that lead through an obstacle."""

    model: mujoco.MjModel
    tasks: list
    targets: list[list]  # at each tick
    mocap: dict[str, Pose]


def course(path: Path, circling: dict[str, float], held: list[str], mocap: dict[str, list[float]]) -> Course:
    """`circling` has each such body's radius, in m. If bodies are `held`, so is the centre of mass."""
    model = among_obstacles(path)
    data = mujoco.MjData(model)
    if held:
        model.key_qpos[0, 2] += deepest_overlap(model, data, model.key_qpos[0]) + 2 * MARGIN  # out of the floor
    data.qpos = model.key_qpos[0]
    mujoco.mj_forward(model, data)
    tasks = [ik.Frame(name) for name in circling] + [ik.Frame(name, 10.0, 10.0) for name in held]

    def pose(name: str, angle: float) -> Pose:
        offset = circling.get(name, 0) * np.array([1 - np.cos(angle), np.sin(angle), np.sin(angle / 2) ** 2])
        return Pose(data.body(name).xpos + offset, data.body(name).xquat)

    rest = [data.subtree_com[1].copy()] * bool(held) + [model.key_qpos[0].copy()]
    targets = [[pose(task.name, angle) for task in tasks] + rest for angle in np.linspace(0, 6 * np.pi, STEPS)]
    tasks += [ik.CentreOfMass([10.0, 10.0, 0.0])] * bool(held) + [ik.Posture(0.01)]
    return Course(model, tasks, targets, {name: Pose(position) for name, position in mocap.items()})


def ours(problem: ik.Problem, qpos: np.ndarray, targets: list[list], mocap: dict[str, Pose]) -> Stepper:
    solver = ik.Solver(problem)

    def step(tick: int) -> np.ndarray:
        nonlocal qpos
        qpos = solver.step(qpos, targets[tick], mocap=mocap).qpos
        return qpos

    return step


def theirs(own: Course, pairs: np.ndarray, detection: float) -> Stepper:
    """With the same tasks, pairs and limits."""
    model, configuration = own.model, mink.Configuration(own.model)
    place(model, configuration.data, own.mocap)
    configuration.update(model.key_qpos[0])

    def twin(task: object) -> mink.Task:
        if isinstance(task, ik.Frame):
            return mink.FrameTask(task.name, "body", task.position, task.orientation, lm_damping=1.0)
        return mink.ComTask(task.weight) if isinstance(task, ik.CentreOfMass) else mink.PostureTask(model, task.weight)

    def pose(target: Pose) -> mink.SE3:
        return mink.SE3(np.r_[target.quaternion, target.position])

    tasks, moving = (
        list(map(twin, own.tasks)),
        sum(isinstance(task, ik.Frame) and task.position == 1 for task in own.tasks),
    )
    for task, target in zip(tasks, own.targets[0], strict=True):
        task.set_target(pose(target) if isinstance(target, Pose) else target)
    poses = [list(map(pose, targets[:moving])) for targets in own.targets]
    speeds = {model.joint(k).name: SPEED for k in range(model.njnt) if model.jnt_type[k] != mujoco.mjtJoint.mjJNT_FREE}
    # mink divides this gain by the time step, though its variable is a displacement.
    avoidance = mink.CollisionAvoidanceLimit(
        model, [([a], [b]) for a, b in pairs.tolist()], 0.5 * DT, MARGIN, detection
    )
    limits = [mink.ConfigurationLimit(model), mink.VelocityLimit(model, speeds), avoidance]

    def step(tick: int) -> np.ndarray:
        for task, target in zip(tasks, poses[tick], strict=False):
            task.set_target(target)
        configuration.integrate_inplace(mink.solve_ik(configuration, tasks, DT, "daqp", 1e-6, limits=limits), DT)
        return configuration.data.qpos

    return step


def drive(own: Course, step: Stepper) -> tuple[float, str, bool]:
    """The mean time of a step, and MuJoCo's verdict: the deepest overlap and the first frame's mean error."""
    path, seconds, data = np.empty((STEPS, own.model.nq)), np.empty(STEPS), mujoco.MjData(own.model)
    for tick in range(STEPS):
        start = time.perf_counter()
        path[tick] = step(tick)
        seconds[tick] = time.perf_counter() - start
    place(own.model, data, own.mocap)
    overlaps, errors = [], []
    for qpos, targets in zip(path, own.targets, strict=True):
        overlaps.append(deepest_overlap(own.model, data, qpos))
        errors.append(np.linalg.norm(data.body(own.tasks[0].name).xpos - targets[0].position))
    deepest = max(overlaps)
    return seconds.mean(), f"{1e3 * deepest:.1f} mm, {1e3 * np.mean(errors):.0f} mm", deepest <= MOST_OVERLAP


def step_rows(name: str, own: Course) -> Iterator[list[object]]:
    problem = ik.Problem(contact.Scene.from_mujoco(own.model), own.tasks, DT, max_speed=SPEED, margin=MARGIN)
    makers = {"robodiff": lambda: ours(problem, own.model.key_qpos[0].copy(), own.targets, own.mocap)}
    makers |= {f"mink, within {d} m": lambda d=d: theirs(own, problem.pairs, d) for d in DETECTION_DISTANCES}
    rounds = [[Result(solver, *drive(own, make())) for solver, make in makers.items()] for _ in range(ROUNDS)]
    best, *peers = (min(results, key=lambda result: result.seconds) for results in zip(*rounds, strict=True))
    return compare(f"{name}, {len(problem.pairs)} pairs", best, peers, "mink")


def reach_row(name: str, path: Path, site: str) -> list[object]:
    model, rng = among_obstacles(path), np.random.default_rng(0)
    problem = ik.Problem(contact.Scene.from_mujoco(model), [ik.Frame(site)], DT, max_speed=SPEED)
    data, solver, (low, high) = mujoco.MjData(model), ik.Solver(problem), model.jnt_range.T
    statuses, arrived, deepest, beyond, too_fast = collections.Counter(), 0, 0.0, 0.0, 0.0
    for _ in range(REACHES):
        qpos, target, mocap = random_reach(rng, model, data, 7, site)
        for _ in range(STEPS_PER_REACH):
            step = solver.step(qpos, [target], mocap=mocap)
            too_fast, qpos = max(too_fast, abs(step.qpos - qpos).max() / DT - SPEED), step.qpos
            deepest, beyond = max(deepest, deepest_overlap(model, data, qpos)), max(beyond, *low - qpos, *qpos - high)
            statuses[step.status] += 1
            if abs(step.qvel).max() < 1e-4:
                break
        arrived += all(step.errors[0] < ARRIVED)
    failed = statuses.total() - statuses[qp.Status.SOLVED] - statuses[qp.Status.RECOVERED]
    worst = 1e3 * float(deepest), f"{beyond:.0e}", f"{too_fast:.0e}"
    return [name, REACHES, statuses.total(), statuses[qp.Status.RECOVERED], failed, *worst, arrived]


def main() -> None:
    if (models := folder("models")) is None:
        raise SystemExit("Set ROBODIFF_DATA to the folder of the public test sets")
    print_setting("mink", "daqp", "mujoco")
    hands, feet = ({f"{side}_{link}_link": 0.15 for side in ("left", "right")} for link in ("wrist_yaw", "ankle_roll"))
    courses = {
        "xArm7": course(models / "xarm7/scene.xml", {"link7": 0.15}, [], {"sphere": [0.6, 0.2, 0.5]}),
        "G1": course(models / "g1/scene.xml", hands, list(feet), {"sphere": [0.25, 0.42, 0.78]}),
    }
    print_comparisons((row for name, own in courses.items() for row in step_rows(name, own)), "inverse_kinematics")
    header = ["Robot", "Reaches", "Steps", "RECOVERED", "Failed", "Deepest overlap (mm)", "Beyond a range (rad)"]
    rows = [reach_row("xArm7 with its gripper", models / "xarm7/xarm7.xml", "link_tcp")]
    print_table([*header, "Too fast (rad/s)", "Arrived"], rows, "ik_reaches")


if __name__ == "__main__":
    main()
