"""Friction estimation: its accuracy, and its time beside one nonlinear program on Ipopt.

Run `python -m benchmarks.estimation`. The rows on real recordings need ROBODIFF_DATA.
"""

import sys
import time
from collections.abc import Iterator

import casadi
import jax
import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import datasets
from benchmarks import friction_logs as data
from benchmarks.tables import print_setting, print_table
from robodiff import contact, estimation

NAME = "friction.floor.box"
SAMPLES = (44, 440, 4400, 44_000)
TRUE, GUESS = 0.19, 0.5
TRIALS = 20
IPOPT_SECONDS = 30.0


def fit(logs: list[estimation.Log], guess: float = GUESS, **options: object) -> tuple[estimation.Estimate, float]:
    started = time.perf_counter()
    result = estimation.fit_friction(data.cube(guess), logs, **options)
    if result.status != estimation.Status.SOLVED:
        print("(the next fit did not converge)", file=sys.stderr)
    return result.parameters[NAME], time.perf_counter() - started


def one_level(logs: list[estimation.Log]) -> tuple[str, float]:
    """The friction and every sample's contact variables in one program, as in table I of Landry, Manchester and Pavone.

    It is given the four corners, and pyramids that are turned to the slip. The time is Ipopt's alone.
    """
    needed, rows = [], []
    corners = 0.0524 * np.array([[1, 1, -1], [1, -1, -1], [-1, 1, -1], [-1, -1, -1]])
    for log in logs:
        turns = Rotation.from_quat(log.qpos[:, 3:], scalar_first=True)
        velocity = np.c_[np.diff(log.qpos[:, :3], axis=0), (turns[1:] * turns[:-1].inv()).as_rotvec()] / data.PERIOD
        whiten = np.repeat([1, np.sqrt(0.37 / 0.00081)], 3)
        needed += list((np.diff(velocity, axis=0) / (9.81 * data.PERIOD) + [0, 0, 1, 0, 0, 0]) / whiten)
        for turn, after in zip(turns[1:-1], velocity[1:], strict=True):
            arms = turn.apply(corners)
            slip = (after[:3] + np.cross(after[3:], arms)) * [1, 1, 0]
            speed = np.linalg.norm(slip, axis=1, keepdims=True)
            along = np.where(speed > 1e-6, slip / (speed + 1e-30), [1, 0, 0])
            across = np.cross([0, 0, 1], along)
            forces = np.stack([np.tile([0, 0, 1.0], (4, 1)), along, across, -along, -across], axis=1)
            wrenches = np.concatenate([forces, np.cross(arms[:, None], forces)], axis=-1) * whiten
            rows.append(np.r_[wrenches.ravel(), speed[:, 0] > 1e-6])

    x, mu, given = casadi.SX.sym("x", 6, 4), casadi.SX.sym("mu"), casadi.SX.sym("given", 130)
    residual = casadi.reshape(given[6:126], 6, 20) @ casadi.vec(x[:5, :]) - given[:6]
    lag, spare = (
        casadi.repmat(x[5, :], 4, 1) + casadi.DM([1, 0, -1, 0]) @ given[126:].T,
        mu * x[0, :] - casadi.sum1(x[1:5, :]),
    )
    # The products may be slightly positive, without which Ipopt finds no interior.
    products = casadi.vertcat(casadi.sum1(lag * x[1:5, :]), spare * x[5, :])
    holds = casadi.vertcat(casadi.vec(lag), spare.T, 1e-6 - casadi.vec(products))
    sample = casadi.Function("sample", [casadi.vec(x), mu, given], [casadi.sumsqr(residual), holds])
    everything, mu = casadi.MX.sym("x", 24, len(rows)), casadi.MX.sym("mu")
    costs, constraints = sample.map(len(rows))(everything, mu, np.c_[needed, rows].T)
    program = {"x": casadi.vertcat(mu, casadi.vec(everything)), "f": casadi.sum2(costs), "g": casadi.vec(constraints)}
    options = {"print_level": 0, "sb": "yes", "max_wall_time": IPOPT_SECONDS, "tol": 1e-6, "mu_strategy": "adaptive"}
    solver = casadi.nlpsol("solver", "ipopt", program, {"ipopt": options, "print_time": False})
    start = np.r_[GUESS, np.tile([0.25, 0, 0, 0.1, 0, 1], 4 * len(rows))]
    started = time.perf_counter()
    value = float(solver(x0=start, lbx=0, ubx=np.r_[2, np.full(len(start) - 1, np.inf)], lbg=0)["x"][0])
    return f"{value:.4f}" if solver.stats()["success"] else solver.stats()[
        "return_status"
    ], time.perf_counter() - started


def scaling() -> Iterator[list[object]]:
    rng, gave_up = np.random.default_rng(0), False
    slides = [data.own_slide(rng, TRUE, 44) for _ in range(SAMPLES[-1] // 44)]
    for count in SAMPLES:
        logs = slides[: count // 44]
        # The first call at each size of batch compiles.
        first = fit(logs)[1] if count < SAMPLES[-1] else None
        estimate, seconds = fit(logs)
        peer = ("not run", "") if gave_up else one_level(logs)
        gave_up = gave_up or peer[1] > IPOPT_SECONDS / 5
        yield [count, f"{estimate.value:.4f}", first or "", seconds, 1e3 * seconds / count, *peer]


def accuracy() -> Iterator[list[object]]:
    rng = np.random.default_rng(0)
    for mu in (0.15, 0.19, 0.23, 0.6):
        cells = []
        for make, noise, trials in (
            (data.own_slide, 0, 3),
            (data.own_slide, 5e-4, TRIALS),
            (data.mujoco_slide, 5e-4, TRIALS),
        ):
            logs = ([data.with_noise(rng, make(rng, mu, 100), noise) for _ in range(2)] for _ in range(trials))
            values, errors = np.transpose([fit(own, rng.uniform(0.05, 1), window=0.32)[0][:2] for own in logs])
            covered = f"; {np.sum(abs(values - mu) < 1.96 * errors)} of {trials}" if noise else ""
            cells.append(f"{abs(values / mu - 1).max():.2%}{covered}")
        yield [mu, *cells]


def recordings() -> None:
    if (folder := datasets.folder("cube_tosses")) is not None:
        tosses = data.tosses(folder)
        jax.clear_caches()
        results = ((first, *fit(tosses[first : first + 40])) for first in range(0, 200, 40))
        rows = (
            [f"{first} to {first + 39}", f"{found.value:.4f}", f"{found.stderr:.4f}", seconds]
            for first, found, seconds in results
        )
        print_table(["Tosses", "Friction", "Standard error", "Seconds"], rows, "tosses")
    if (folder := datasets.folder("pendulum")) is not None:
        scene, logs = contact.Scene.from_mujoco(mujoco.MjModel.from_xml_string(data.PENDULUM)), data.swings(folder)
        result = estimation.fit_friction(scene, logs[::2], ["damping.pivot", "dry_friction.pivot"])
        fits = {
            "published": [data.PENDULUM_DAMPING, 0.0],
            "robodiff": [found.value for found in result.parameters.values()],
        }
        rows = ([name, *values, 1e3 * data.swing_error(logs[1::2], *values)] for name, values in fits.items())
        print_table(["Pendulum", "Viscous (1/s)", "Dry (rad/s²)", "Error on left-out swings (mrad)"], rows, "swings")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_setting("casadi")
    print_table(
        ["Samples", "Friction", "First call (s)", "Again (s)", "ms a sample", "Ipopt's", "Ipopt (s)"],
        scaling(),
        "estimation_times",
    )
    print_table(["Friction", "Own simulator", "With noise", "MuJoCo with noise"], accuracy(), "estimation_errors")
    recordings()


if __name__ == "__main__":
    main()
