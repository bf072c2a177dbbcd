"""Shove a box with the arm in MuJoCo, and recover the floor's friction from a noisy log."""

from pathlib import Path

import jax
import mujoco
import numpy as np

from robodiff import contact, estimation, viz
from robodiff.robots import pushing

TRUE_FRICTION, GUESS = 0.19, 0.7
PERIOD, DURATION = 0.005, 2.4  # s
TIMES = np.arange(0, DURATION, PERIOD)
NOISE = 5e-4  # m, and rad
# The finger jabs the box and stops, so that it slides on alone; twice. Times in s, places in m.
WAYPOINTS = {0.0: -0.1, 0.2: -0.1, 0.32: 0.0, 0.9: 0.0, 1.3: 0.06, 1.5: 0.06, 1.66: 0.2}
PARAMETER = "friction.floor.box"
LOGGING = "logging, and then fitting, which can take a minute"


def plan_jabs(model: mujoco.MjModel) -> np.ndarray:
    """(len(TIMES), 7), the servos' targets in rad."""
    sideways = np.interp(TIMES, list(WAYPOINTS), list(WAYPOINTS.values()))
    with jax.enable_x64(True):
        fingertips = np.c_[np.full_like(TIMES, 0.5), sideways, np.full_like(TIMES, 0.04)]
        return np.asarray(pushing.follow(contact.Scene.from_mujoco(model), fingertips))


def estimate(log: estimation.Log) -> estimation.Fit:
    print(f"Fitting from a guess of {GUESS:g}", flush=True)
    scene = contact.Scene.from_mujoco(pushing.spec(GUESS).compile())
    fit = estimation.fit_friction(scene, log, PARAMETER, progress_bar=True)
    print(fit, flush=True)
    return fit


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in the browser unless `headless`, for as long as the page is open. Write the first fit to `out`."""
    model, rng = pushing.spec().compile(), np.random.default_rng(0)
    slider, again = viz.Slider("friction", np.linspace(0.05, 0.8, 76), TRUE_FRICTION), viz.Button("Log and estimate")
    commands, model.opt.timestep = plan_jabs(model), PERIOD / 5
    player = viz.Player(model, live=not headless, controls=[slider, again])

    def jab(take: int, note: str) -> estimation.Log:
        """Simulate in MuJoCo with the slider's friction, show it, and return a noisy log."""
        data, qpos = mujoco.MjData(model), []
        data.time, data.qpos[:7] = take * DURATION, commands[0]
        for data.ctrl[:] in commands:
            qpos.append(data.qpos + NOISE * rng.normal(size=model.nq))
            model.geom("box").friction[0] = slider.value
            mujoco.mj_step(model, data, 5)
            player.show(data, f"friction {slider.value:.2f}  {note}")
        return estimation.Log(TIMES, np.array(qpos), commands)

    with player:
        log, truth = jab(0, LOGGING), slider.value
        fit = estimate(log)
        value = fit.parameters[PARAMETER].value
        succeeded = fit.status == estimation.Status.SOLVED and value is not None and abs(value / truth - 1) < 0.05
        print(f"MuJoCo's friction was {truth:g}")
        if out is not None:
            out.mkdir(parents=True, exist_ok=True)
            # Only for drawing, and an MjModel that has no file cannot take a pair's friction.
            viz.save_fit(out, fit._replace(scene=contact.Scene.from_mujoco(model)))
            print(f"Wrote replay.html, motion.png and errors.png to {out}")
        for take, _ in enumerate(player.while_watched(None), 1):
            if again.was_pressed():
                fit = estimate(jab(take, LOGGING))
            else:
                jab(take, describe(fit))
    return 0 if succeeded else 1


def describe(fit: estimation.Fit) -> str:
    value = fit.parameters[PARAMETER].value
    is_known = fit.status == estimation.Status.SOLVED and value is not None
    return f"last estimate {value:.3f}" if is_known else "the last log gave no estimate"
