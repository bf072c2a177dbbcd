"""Public robots beside MuJoCo: steps, Jacobians, gradients, batches and scale. Run `python -m benchmarks.robots`."""

import argparse
import functools
import itertools
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import mujoco
import mujoco.rollout
import numpy as np

from benchmarks import contact_laws, datasets, drives
from benchmarks.contact_gradients import gradient_errors
from benchmarks.drives import STEPS, Drive
from benchmarks.tables import print_setting, print_table
from benchmarks.timing import heap_bytes
from robodiff import contact

SEEDS, JUDGED_SEEDS, BATCH = 4, 5, 256
LAW_TOLERANCE = 1e-6  # m/s
JACOBIAN_STRIDE = 10  # steps between those that are differentiated


def mujoco_rollouts(drive: Drive, controls: np.ndarray, threads: int) -> Callable[[], object]:
    """A loop of mj_step in C, with no Python between the steps."""
    data = [mujoco.MjData(drive.model) for _ in range(threads)]
    data[0].qpos = drive.qpos
    start = np.empty(mujoco.mj_stateSize(drive.model, mujoco.mjtState.mjSTATE_FULLPHYSICS))
    mujoco.mj_getState(drive.model, data[0], start, mujoco.mjtState.mjSTATE_FULLPHYSICS)
    pool = mujoco.rollout.Rollout(nthread=threads if threads > 1 else 0)
    return lambda: pool.rollout(drive.model, data, start, controls)


def path_of(drive: Drive) -> Callable[[jax.Array], tuple[jax.Array, ...]]:
    return lambda controls: contact.rollout(drive.scene, drive.start, controls)[:3]


def each(function: Callable[[jax.Array], object], inputs: np.ndarray) -> list[Callable[[], object]]:
    """A call of the jitted function for each input."""
    jitted = jax.jit(function)
    return [functools.partial(jitted, jax.device_put(own)) for own in inputs]


def in_turns(*works: Callable[[], float], rounds: int) -> list[float]:
    """Each work returns its own time. Returns the first's best, and the others' at their median ratio to it in a round.

    On a machine whose speed drifts, comparing best times would favour the shorter work.
    """
    times = np.array([[work() for work in works] for _ in range(1 + rounds)])[1:]
    return list(times[:, 0].min() * np.median(times / times[:, :1], axis=0))


def seconds_of(calls: Sequence[Callable[[], object]]) -> float:
    start = time.perf_counter()
    for call in calls:
        jax.block_until_ready(call())
    return time.perf_counter() - start


def timed(*works: Sequence[Callable[[], object]], rounds: int = 11) -> list[float]:
    return in_turns(*(functools.partial(seconds_of, calls) for calls in works), rounds=rounds)


def some_controls(drive: Drive, count: int) -> np.ndarray:
    return np.array([drive.controls(seed) for seed in range(count)])


def step_times(drive: Drive) -> list[float]:
    """In us: MuJoCo's, and ours in a rollout, from NumPy, and by cold calls of `step` in a scan."""
    controls, simulator, start = some_controls(drive, SEEDS), contact.Simulator(drive.scene), drive.start

    def from_numpy(controls: np.ndarray) -> None:
        simulator.reset(start)
        for control in controls:
            simulator.step(control)

    def scanned(controls: jax.Array) -> contact.State:
        return jax.lax.scan(lambda state, control: (contact.step(drive.scene, state, control), None), start, controls)[
            0
        ]

    peer = [mujoco_rollouts(drive, own, 1) for own in controls]
    looped = [functools.partial(from_numpy, own) for own in controls]
    times = timed(peer, each(path_of(drive), controls), looped, each(scanned, controls))
    return [1e6 * seconds / (SEEDS * STEPS) for seconds in times]


def step_rows(robots: dict[str, Drive]) -> Iterator[list[object]]:
    ratios = []
    for name, drive in robots.items():
        peer, *ours = step_times(drive)
        ratios.append([own / peer for own in ours])
        yield [name, peer, *(f"{own:.3g} ({own / peer:.2f})" for own in ours)]
    yield ["Geometric mean", "", *(f"({statistics.geometric_mean(own):.2f})" for own in zip(*ratios, strict=True))]


def law_rows(robots: dict[str, Drive]) -> Iterator[list[object]]:
    for name, drive in robots.items():
        verdicts = [
            own for controls in some_controls(drive, JUDGED_SEEDS) for own in contact_laws.verdicts(drive, controls)
        ]
        lawful, solved = np.array([(own.error <= LAW_TOLERANCE, own.status == 0) for own in verdicts]).T
        worst = max(own.error for own in verdicts if own.status == 0)
        overlap = 1e3 * max(own.overlap for own in verdicts)
        yield [
            name,
            len(verdicts),
            f"{np.mean(lawful & solved):.3%}",
            np.sum(solved & ~lawful),
            f"{worst:.0e}",
            overlap,
        ]


def jacobian_times(drive: Drive) -> list[float]:
    """In us, the step included: MuJoCo's forward differences, `Simulator`, and jacfwd in a call and in a loop."""
    model, controls, simulator = drive.model, drive.controls(), contact.Simulator(drive.scene)
    A, B = np.empty((2 * model.nv, 2 * model.nv)), np.empty((2 * model.nv, model.nu))
    chosen = np.arange(STEPS) % JACOBIAN_STRIDE == JACOBIAN_STRIDE - 1

    def by_mujoco() -> float:
        data, spent = mujoco.MjData(model), []
        data.qpos = drive.qpos
        for data.ctrl[:], is_chosen in zip(controls, chosen, strict=True):
            if is_chosen:
                start = time.perf_counter()
                mujoco.mjd_transitionFD(model, data, 1e-6, False, A, B, None, None)
                spent.append(time.perf_counter() - start)
            mujoco.mj_step(model, data)
        return sum(spent)

    def by_simulator() -> float:
        simulator.reset(drive.start)
        spent = []
        for control, is_chosen in zip(controls, chosen, strict=True):
            start = time.perf_counter()
            simulator.step(control)
            if is_chosen:
                simulator.jacobians()
                spent.append(time.perf_counter() - start)
        return sum(spent)

    nq, path = model.nq, contact.rollout(drive.scene, drive.start, controls)
    points = np.hstack([path.qpos[:-1], path.qvel[:-1], controls[1:]])[chosen[1:]]

    @jax.jacfwd
    def jacobian(point: jax.Array) -> jax.Array:
        state = contact.step(drive.scene, contact.State(point[:nq], point[nq : nq + model.nv]), point[nq + model.nv :])
        return jax.numpy.concatenate([state.qpos, state.qvel])

    calls = each(jacobian, points), each(functools.partial(jax.lax.map, jacobian), points[None])
    times = in_turns(by_mujoco, by_simulator, *(functools.partial(seconds_of, own) for own in calls), rounds=15)
    return [1e6 * seconds / len(points) for seconds in times]


def jacobian_rows(robots: dict[str, Drive]) -> Iterator[list[object]]:
    for name, drive in robots.items():
        peer, *ours = jacobian_times(drive)
        yield [name, peer, *(f"{own:.0f} ({peer / own:.1f})" for own in ours)]


def loss(scene: contact.Scene, start: contact.State, controls: jax.Array) -> jax.Array:
    return (contact.rollout(scene, start, controls).qpos ** 2).sum()


def gradient_rows(robots: dict[str, Drive]) -> Iterator[list[object]]:
    for name, drive in robots.items():
        controls, scene, start = some_controls(drive, SEEDS), drive.scene, drive.start
        gradients = (functools.partial(jax.grad(loss, which), scene, start) for which in ((1, 2), (0, 1, 2)))
        alone, *times = timed(*(each(function, controls) for function in (path_of(drive), *gradients)))
        errors = np.concatenate([gradient_errors(drive, seed) for seed in range(SEEDS)])
        matches = f"{np.sum(errors < 1e-3)} of {len(errors)}, median {np.median(errors):.0e}"
        command = [sys.executable, "-m", "benchmarks.robots", "--first-gradient", name]
        first = float(subprocess.run(command, capture_output=True, check=True, text=True).stdout.split()[-1])
        yield [
            name,
            1e3 * alone / SEEDS,
            *(f"{1e3 * own / SEEDS:.3g} ({own / alone:.1f})" for own in times),
            first,
            matches,
        ]


def first_gradient(folder: Path, name: str) -> float:
    """Seconds from MuJoCo's model to the gradient in everything, in a process that has compiled nothing."""
    model = mujoco.MjModel.from_xml_path(str(folder / drives.ROBOTS[name]))
    start = time.perf_counter()
    drive = drives.drive_of(model)
    jax.block_until_ready(jax.jit(jax.grad(loss, (0, 1, 2)))(drive.scene, drive.start, drive.controls()))
    return time.perf_counter() - start


def batch_rows(robots: dict[str, Drive]) -> Iterator[list[object]]:
    for name, drive in robots.items():
        controls = some_controls(drive, BATCH)
        ours = each(jax.vmap(path_of(drive)), controls[None])
        solved = np.mean(ours[0]()[2] == 0)
        peer, own = seconds_of([mujoco_rollouts(drive, controls, 2)]), seconds_of(ours)
        yield [name, peer, own, own / peer, f"{solved:.3%}"]


def scale_rows(folder: Path) -> Iterator[list[object]]:
    file, go1 = folder / drives.ROBOTS["humanoid"], drives.load(folder, "Go1")
    one, ten = drives.crowd(file, 1), drives.crowd(file, 10)
    growths = {
        "One humanoid to ten": ((one, one.controls()), (ten, np.tile(one.controls(), 10))),
        "400 steps of the Go1 to 4000": ((go1, go1.controls()), (go1, go1.controls(steps=10 * STEPS))),
    }
    for (name, sizes), work in itertools.product(growths.items(), ("rollout", "gradient")):
        functions = [
            path_of(drive) if work == "rollout" else functools.partial(jax.grad(loss, 2), drive.scene, drive.start)
            for drive, _ in sizes
        ]
        # The small one runs ten times, so that both timings are as long and meet as much noise.
        small = each(functions[0], sizes[0][1][None])[0]
        ten_small = [lambda small=small: [jax.block_until_ready(small()) for _ in range(10)]]
        small_time, large = timed(ten_small, each(functions[1], sizes[1][1][None]), rounds=5)
        less, more = (megabytes(own, *size, work == "gradient") for own, size in zip(functions, sizes, strict=True))
        yield [name, work, 100 * small_time, 1e3 * large, 10 * large / small_time, less, more, more / less]


def megabytes(function: Callable[[jax.Array], object], drive: Drive, controls: np.ndarray, has_tape: bool) -> float:
    """XLA's buffers, and the heap that the engine holds after the drive, which a `Simulator` shows."""
    buffers = jax.jit(function).lower(controls).compile().memory_analysis()
    start, before = drive.start, heap_bytes()
    simulator = contact.Simulator(drive.scene)
    simulator.reset(start)
    for control in controls:
        simulator.step(control)
    if has_tape:
        simulator.jacobians()
    return (buffers.temp_size_in_bytes + buffers.output_size_in_bytes + heap_bytes() - before) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="by default, all")
    parser.add_argument("--first-gradient", choices=drives.ROBOTS, help="print that one time, for a robot")
    arguments, folder = parser.parse_args(), datasets.folder("models")
    if folder is None:
        return print("Set ROBODIFF_DATA to a folder that holds models.")
    jax.config.update("jax_enable_x64", True)
    mujoco.set_mju_user_warning(lambda _: None)
    if arguments.first_gradient:
        return print(first_gradient(folder, arguments.first_gradient))
    print_setting("mujoco")
    robots = {name: drives.load(folder, name) for name in drives.ROBOTS}
    tables = {
        "robot_steps": (["Robot", "`mj_step` (us)", "`rollout`", "`Simulator`", "`step` in a scan"], step_rows(robots)),
        "robot_laws": (
            ["Robot", "Steps", "SOLVED and lawful", "SOLVED and not", "Worst error (m/s)", "Deepest overlap (mm)"],
            law_rows(robots),
        ),
        "robot_jacobians": (
            ["Robot", "`mjd_transitionFD` (us)", "`Simulator`", "`jacfwd`, a call each", "`jacfwd` in `lax.map`"],
            jacobian_rows(robots),
        ),
        "robot_gradients": (
            [
                "Robot",
                "Rollout (ms)",
                "Gradient in state and controls",
                "And in every parameter",
                "First gradient (s)",
                "Within 1e-3 of differences",
            ],
            gradient_rows(robots),
        ),
        "robot_batches": (["Robot", "`mujoco.rollout` (s)", "robodiff", "Ratio", "SOLVED"], batch_rows(robots)),
        "robot_scale": (
            ["From, to", "Work", "Time (ms)", "Ten times", "Ratio", "Memory (MB)", "Ten times", "Ratio"],
            scale_rows(folder),
        ),
    }
    for name in arguments.tables or tables:
        print_table(*tables[name], name)


if __name__ == "__main__":
    main()
