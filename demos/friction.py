"""Shove a box with the arm in MuJoCo, and recover the floor's friction from a noisy log."""

from pathlib import Path

import jax
import mujoco
import numpy as np

from robodiff import contact, estimation, viz
from robodiff.demos._playback import playback
from robodiff.robots import pushing

TRUE_FRICTION, GUESS = 0.19, 0.7
PERIOD, DURATION = 0.005, 2.4  # s
NOISE = 5e-4  # m, and rad
# The finger jabs the box and stops, so that it slides on alone; twice. Times in s, places in m.
WAYPOINTS = {0.0: -0.1, 0.2: -0.1, 0.32: 0.0, 0.9: 0.0, 1.3: 0.06, 1.5: 0.06, 1.66: 0.2}
PARAMETER = "friction.floor.box"


def record(model: mujoco.MjModel, rng: np.random.Generator) -> estimation.Log:
    times = np.arange(0, DURATION, PERIOD)
    sideways = np.interp(times, list(WAYPOINTS), list(WAYPOINTS.values()))
    with jax.enable_x64(True):
        fingertips = np.c_[np.full_like(times, 0.5), sideways, np.full_like(times, 0.04)]
        commands = np.asarray(pushing.follow(contact.Scene.from_mujoco(model), fingertips))
    model.opt.timestep, data, qpos = PERIOD / 5, mujoco.MjData(model), []
    data.qpos[:7] = commands[0]
    for data.ctrl[:] in commands:
        qpos.append(data.qpos + NOISE * rng.normal(size=model.nq))
        mujoco.mj_step(model, data, 5)
    return estimation.Log(times, np.array(qpos), commands)


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play the log in the browser unless `headless`, and write the fit's replay and plots to `out` if given."""
    model = pushing.spec(TRUE_FRICTION).compile()
    log, data = record(model, np.random.default_rng(0)), mujoco.MjData(model)
    with playback(model, headless, None) as show:
        for data.time, data.qpos[:] in zip(log.time, log.qpos, strict=True):
            mujoco.mj_kinematics(model, data)
            show(data, "the log")

    print(f"Fitting from a guess of {GUESS:g}; MuJoCo's friction was {TRUE_FRICTION:g}", flush=True)
    fit = estimation.fit_friction(
        contact.Scene.from_mujoco(pushing.spec(GUESS).compile()), log, PARAMETER, progress_bar=True
    )
    print(fit)
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        # Only for drawing, and an MjModel that has no file cannot take a pair's friction.
        viz.save_fit(out, fit._replace(scene=contact.Scene.from_mujoco(model)))
        print(f"Wrote replay.html, motion.png and errors.png to {out}")
    value = fit.parameters[PARAMETER].value
    is_close = value is not None and abs(value / TRUE_FRICTION - 1) < 0.05
    return 0 if fit.status == estimation.Status.SOLVED and is_close else 1
