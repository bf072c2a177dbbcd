"""Logs with known friction, and the public recordings, for tests and benchmarks."""

from pathlib import Path

import mujoco
import numpy as np

from robodiff import contact, estimation

# The cube of the ContactNets tosses.
CUBE = """<mujoco><option timestep="0.001" cone="elliptic"/><worldbody>
  <geom name="floor" type="plane" size="0 0 1" friction="0"/>
  <body name="box" pos="0 0 0.0524"><freejoint name="box"/>
    <inertial pos="0 0 0" mass="0.37" diaginertia="0.00081 0.00081 0.00081"/>
    <geom name="box" type="box" size="0.0524 0.0524 0.0524" friction="{mu}"/></body>
</worldbody></mujoco>"""
PERIOD = 0.005  # s


def cube(mu: float) -> contact.Scene:
    return contact.Scene.from_mujoco(mujoco.MjModel.from_xml_string(CUBE.format(mu=1))).set(friction={"box": mu})


def launch(rng: np.random.Generator, mu: float, seconds: float) -> np.ndarray:
    """A velocity with which the cube slides for about that long, and spins a little."""
    heading = rng.uniform(0, 2 * np.pi)
    return np.r_[9.81 * mu * seconds * np.array([np.cos(heading), np.sin(heading)]), 0, 0, 0, rng.normal()]


def own_slide(rng: np.random.Generator, mu: float, samples: int = 160) -> estimation.Log:
    start = contact.State(cube(mu).qpos0, launch(rng, mu, 0.8 * samples * PERIOD))
    return estimation.Log(PERIOD * np.arange(samples), np.array(contact.rollout(cube(mu), start, samples, PERIOD).qpos))


def mujoco_slide(rng: np.random.Generator, mu: float, samples: int = 160) -> estimation.Log:
    model = mujoco.MjModel.from_xml_string(CUBE.format(mu=mu))
    data, qpos = mujoco.MjData(model), []
    data.qvel = launch(rng, mu, 0.8 * samples * PERIOD)
    for _ in range(samples):
        mujoco.mj_step(model, data, round(PERIOD / model.opt.timestep))
        qpos.append(data.qpos.copy())
    return estimation.Log(PERIOD * np.arange(samples), np.array(qpos))


def with_noise(rng: np.random.Generator, log: estimation.Log, metres: float = 5e-4) -> estimation.Log:
    """The turn is such as to move a corner of the cube by about as much."""
    return log._replace(qpos=log.qpos + metres * np.repeat([1, 5], [3, 4]) * rng.normal(size=log.qpos.shape))


def tosses(folder: Path) -> list[estimation.Log]:
    """Those of Pfrommer, Halm and Posa, "ContactNets"."""
    data = np.load(folder / "tosses.npz")
    runs = np.split(np.c_[data["pos"], data["quat_wxyz"]], data["offsets"][1:-1])
    return [estimation.Log(data["dt"] * np.arange(len(qpos)), qpos) for qpos in runs]


# Kaheman and others, "The Experimental Multi-Arm Pendulum on a Cart", give these for an inertia of one.
PENDULUM_STIFFNESS, PENDULUM_DAMPING = 64.22, 0.0672
_ARM = 9.81 / PENDULUM_STIFFNESS
PENDULUM = f"""<mujoco><worldbody><body><joint name="pivot" axis="0 1 0" damping="0.01" frictionloss="0.01"/>
  <inertial pos="0 0 {_ARM}" mass="{_ARM**-2}" diaginertia="1e-9 1e-9 1e-9"/></body></worldbody></mujoco>"""


def swings(folder: Path) -> list[estimation.Log]:
    """Their free swing, in pieces of 2.5 s."""
    table = np.loadtxt(folder / "single_free_swing.csv", delimiter=",", skiprows=1)[:55_000]
    return [estimation.Log(piece[:, 0], piece[:, 1:2]) for piece in np.split(table, 22)]


def swing_error(logs: list[estimation.Log], damping: float, dry_friction: float) -> float:
    """rad, the root mean square error of predicting each piece from its first 50 ms, by the midpoint rule."""
    angles = np.hstack([log.qpos for log in logs])
    *_, speed, angle = np.polyfit(1e-3 * np.arange(-25, 26), angles[:51], 3)

    def pull(angle: np.ndarray, speed: np.ndarray) -> np.ndarray:
        return PENDULUM_STIFFNESS * np.sin(angle) - damping * speed - dry_friction * np.sign(speed)

    errors = []
    for measured in angles[26:]:
        half_angle, half_speed = angle + 5e-4 * speed, speed + 5e-4 * pull(angle, speed)
        angle, speed = angle + 1e-3 * half_speed, speed + 1e-3 * pull(half_angle, half_speed)
        errors.append(angle - measured)
    return float(np.sqrt(np.mean(np.square(errors))))
