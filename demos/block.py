"""Find the force that moves a resting block: exact gradients stall, and smoothed ones converge.

After figures 2 and 3 of Tracy and Manchester, "On the Differentiability of the Primal-Dual Interior-Point Method".
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

from robodiff import contact
from robodiff.demos._outcome import report

MODEL = """<mujoco model="block"><worldbody>
  <geom type="plane" size="0 0 1" friction="0.5" rgba="0.85 0.85 0.85 1"/>
  <body pos="0 0 0.1"><joint name="x" type="slide" axis="1 0 0"/><joint name="z" type="slide"/>
    <geom type="box" size="0.15 0.1 0.1" mass="1" friction="0.5" rgba="0.95 0.6 0.15 1"/></body>
</worldbody><actuator><motor joint="x"/><motor joint="z"/></actuator></mujoco>"""
DT = 0.1  # s
KAPPAS = (0.0, 1e-3, 1e-2)  # J
TARGET = 0.5  # m/s upward after a step, which takes 14.81 N
STARTS = np.array([0.0, 3.0, 6.0, 9.0, 12.0, 18.0])  # N
UPDATES, LONGEST = 30, 2.0  # and the most N by which one may change the force


@jax.jit
def respond(scene: contact.Scene, axis: int, forces: jax.Array, kappa: float) -> tuple[jax.Array, jax.Array]:
    """For each force (N) along an axis, the speed (m/s) along it after one step from rest, and its derivative."""

    def speed(force: jax.Array) -> jax.Array:
        direction = jnp.arange(2) == axis
        return jnp.dot(contact.step(scene, scene.initial_state(), force * direction, DT, kappa=kappa).qvel, direction)

    return jax.vmap(lambda force: jax.jvp(speed, (force,), (jnp.ones_like(force),)))(forces)


def optimise(scene: contact.Scene, kappa: float) -> np.ndarray:
    """(UPDATES + 1, starts), the forces of a damped Gauss-Newton descent on the squared miss."""
    forces = [STARTS]
    for _ in range(UPDATES):
        speed, slope = respond(scene, 1, forces[-1], kappa)
        forces.append(forces[-1] + np.clip(slope * (TARGET - speed) / (slope**2 + 1e-4), -LONGEST, LONGEST))
    return np.array(forces)


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in real time in the browser unless `headless`, and write a replay and plots to `out` if it is given."""
    scene = contact.Scene.from_mujoco(mujoco.MjModel.from_xml_string(MODEL))
    # To watch: a push that grows until the block slides, and then a pull that grows until it lifts.
    times = np.arange(0, 6, 0.01)
    ramps = np.c_[np.interp(times, [0, 2, 2.01], [0, 6.5, 0]), np.interp(times, [3, 5, 5.01], [0, 11.5, 0])]
    with jax.enable_x64(True):
        descents = {kappa: optimise(scene, kappa) for kappa in (KAPPAS[0], KAPPAS[-1])}
        path = jax.device_get(contact.rollout(scene, scene.initial_state(), ramps, 0.01))
        if out is not None:
            out.mkdir(parents=True, exist_ok=True)
            plot(scene, descents, out / "block.png")
    needed = TARGET / DT + 9.81
    arrived = {kappa: int(np.sum(abs(forces[-1] - needed) < 1e-3)) for kappa, forces in descents.items()}
    print(f"Looked for the {needed:.2f} N that lift the block at {TARGET:g} m/s, from {len(STARTS)} starts")
    for kappa, count in arrived.items():
        print(f"  kappa {kappa:<4g} {count} arrived")
    succeeded = report(scene, path, 0.01, headless, out) and arrived[KAPPAS[-1]] == len(STARTS)
    if out is not None:
        print(f"Wrote replay.html and block.png to {out}")
    return 0 if succeeded else 1


def plot(scene: contact.Scene, descents: dict[float, np.ndarray], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 6), layout="constrained")
    grid, forces = figure.subplots(2, 3), np.linspace(0, 16, 40 * len(STARTS))
    for axis, name in enumerate(("Sideways", "Upward")):
        for kappa in KAPPAS:
            # In batches of the size that is already compiled.
            speed, slope = np.hstack([respond(scene, axis, part, kappa) for part in forces.reshape(-1, len(STARTS))])
            grid[1, axis].plot(forces, slope, label=f"kappa = {kappa:g}")
        grid[0, axis].plot(forces, speed, color="black")
        grid[0, axis].set(title=f"{name} force on a resting block", ylabel="speed after a step (m/s)")
        grid[1, axis].set(xlabel="force (N)", ylabel="its derivative (m/s per N)")
    grid[1, 0].legend()
    for axes, (kappa, history) in zip(grid[:, 2], descents.items(), strict=True):
        axes.plot(history)
        axes.axhline(TARGET / DT + 9.81, color="black", linestyle="--", linewidth=1)
        axes.set(title=f"Descent with kappa = {kappa:g}", xlabel="update", ylabel="upward force (N)")
    figure.savefig(path, dpi=110)
