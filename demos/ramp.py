"""Change the friction under a box on a ramp, and see it let go where Coulomb's law says."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import mujoco
import numpy as np

from robodiff import contact, viz

SLOPE = 20.0  # degrees
MODEL = f"""<mujoco model="ramp"><worldbody><frame euler="0 {SLOPE} 0">
  <geom name="ramp" type="plane" size="0 0 1" friction="0" rgba="0.7 0.72 0.75 1"/>
  <body pos="0 0 0.06"><freejoint/>
    <geom name="box" type="box" size="0.15 0.1 0.06" mass="1" rgba="0.95 0.6 0.15 1"/></body>
</frame></worldbody></mujoco>"""
DT, DURATION = 0.01, 10.0  # s
SCRIPT = {0.0: 0.6, 4.0: 0.3, 5.0: 0.3, 6.0: 0.6}  # the friction at each time, in s
LENGTH = 20.0  # m, after which the box starts again
ARROW = 0.04  # m for each newton
SLIDING = 1e-4  # m/s


def slide(
    scene: contact.Scene, player: viz.Player, slider: viz.Slider, script: Iterable[float]
) -> Iterator[tuple[float, float, int]]:
    """Show a step for each friction in the script, and yield the friction used, the speed (m/s) and the status."""
    model, simulator, friction = scene.to_mujoco(), contact.Simulator(scene, DT), None
    data = mujoco.MjData(model)
    for scripted in script:
        slider.suggest(scripted)
        if (chosen := slider.value) != friction:
            friction, state = chosen, simulator.state
            simulator = contact.Simulator(scene.set(friction={"box": friction}), DT)
            simulator.reset(state)
        # The forces are where the box was at the start of the step.
        data.time, data.qpos = data.time + DT, simulator.state.qpos
        state, forces = simulator.step(), simulator.forces()
        speed = float(np.linalg.norm(state.qvel[:3]))
        mujoco.mj_kinematics(model, data)
        arrows = np.hstack([forces.position, ARROW * forces.force])[forces.force.any(axis=1)]
        player.show(data, f"friction {friction:.2f}  speed {speed:.2f} m/s", arrows)
        yield chosen, speed, int(state.status)
        if np.linalg.norm(state.qpos[:3]) > LENGTH:
            simulator.reset()


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in the browser unless `headless`, for as long as the page is open. Write a replay and a plot to `out`."""
    model, times = mujoco.MjModel.from_xml_string(MODEL), np.arange(0, DURATION, DT)
    slider = viz.Slider("friction", np.linspace(0, 1, 101), SCRIPT[0.0])
    script = np.interp(times, list(SCRIPT), list(SCRIPT.values()))
    player = viz.Player(model, live=not headless, save=out and out / "replay.html", controls=[slider])
    with player:
        endless = itertools.chain(script, player.while_watched(script[-1]))
        steps = slide(contact.Scene.from_mujoco(model), player, slider, endless)
        friction, speed, status = np.array(list(itertools.islice(steps, len(times)))).T
        succeeded = summarize(times, friction, speed, status, out)
        for _ in steps:
            pass
    if out is not None:
        print(f"Wrote replay.html and ramp.png to {out}")
    return 0 if succeeded else 1


def summarize(times: np.ndarray, friction: np.ndarray, speed: np.ndarray, status: np.ndarray, out: Path | None) -> bool:
    """Compare with the closed form, and return whether the two agree and every step was solved."""
    slope = np.radians(SLOPE)
    gains = DT * 9.81 * (np.sin(slope) - friction * np.cos(slope))
    exact = np.array(list(itertools.accumulate(gains, lambda speed, gain: max(speed + gain, 0), initial=0))[1:])
    on_first_run = np.cumsum(DT * exact) < LENGTH - 1
    error = np.abs(speed - exact)[on_first_run].max()
    let_go = f"let go at a friction of {friction[np.argmax(speed > SLIDING)]:.3f}" if speed.max() > SLIDING else "held"
    print(f"The box {let_go}; the tangent of {SLOPE:g} degrees is {np.tan(slope):.3f}")
    print(f"  speed  peak {speed.max():.3f} m/s, and within {1e3 * error:.2g} mm/s of the closed form")
    print(f"  steps  {len(status)}, of which {np.count_nonzero(status)} failed", flush=True)
    if out is not None:
        panels = [
            viz.Panel("friction", {"box on ramp": friction}, limits=[np.tan(slope)]),
            viz.Panel("speed (m/s)", {"robodiff": speed, "closed form": exact}),
        ]
        viz.save_plot(out / "ramp.png", times, panels)
    return bool(error < 0.01 * max(speed.max(), 0.1)) and not status.any()
