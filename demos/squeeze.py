"""Optimise a path that turns a long box to pass through a narrow window."""

import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

from robodiff import Pose, collision, qp, viz

BOX = np.array([0.25, 1.0, 0.3])  # m; it starts and ends broadside on to the wall
WINDOW, THICKNESS, FRAME = np.array([0.4, 0.4]), 0.2, 0.7  # m: width and height, the wall's, and of its four blocks
START, GOAL = np.array([-1.2, 0.3, 0.0]), np.array([1.2, -0.3, 0.0])  # m
MARGIN = 0.03  # m
MODES, SAMPLES, CHECKS = 8, 60, 480
UPDATES, FIRST_KAPPA, LAST_KAPPA = 400, 1e-2, 1e-6  # kappas in m²
DURATION = 8.0  # s


def wall() -> tuple[np.ndarray, np.ndarray]:
    """The sizes and centres, (4, 3) each, of the blocks round the window."""
    (width, height), (y, z) = WINDOW, (WINDOW + FRAME) / 2
    sizes = [[THICKNESS, FRAME, height + 2 * FRAME]] * 2 + [[THICKNESS, width, FRAME]] * 2
    return np.array(sizes), np.array([[0, y, 0], [0, -y, 0], [0, 0, z], [0, 0, -z]])


def path(amplitudes: jax.Array, count: int) -> Pose:
    """The straight line plus sine waves, (MODES, 6), in the position and in the quaternion's vector part."""
    progress = np.linspace(0, 1, count)[:, None]
    waves = np.sin(np.pi * progress * np.arange(1, MODES + 1)) / np.arange(1, MODES + 1) @ amplitudes
    return Pose(START + progress * (GOAL - START) + waves[:, :3], jnp.c_[jnp.ones(count), waves[:, 3:]])


def against_wall(poses: Pose) -> tuple[collision.Polytope, Pose, collision.Polytope, Pose]:
    """Each block with the box at each pose: a batch of (4, poses)."""
    sizes, centres = wall()
    return collision.Polytope.box(sizes[:, None]), Pose(centres[:, None]), collision.Polytope.box(BOX), poses


def cost(amplitudes: jax.Array, kappa: jax.Array) -> jax.Array:
    """The squared speed along the path, with turning cheaper than straying, and a price on coming too near."""
    pairs = against_wall(path(amplitudes, SAMPLES))
    shortfall = jnp.maximum(MARGIN - collision.distance(*pairs, kappa).distance, 0)
    # The shortest way out of a thin wall is back or onward, which says nothing of the window. The scale does.
    overlap = jnp.maximum(1 - collision.touching_scale(*pairs, kappa).scale, 0)
    return jnp.sum(np.repeat([0.1, 1e-3], 3) * amplitudes**2) + jnp.sum(shortfall**2) + 3 * jnp.sum(overlap**2)


def optimise(amplitudes: jax.Array) -> jax.Array:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, UPDATES), b2=0.95)

    def update(carry: tuple[jax.Array, optax.OptState], kappa: jax.Array) -> tuple[tuple, None]:
        amplitudes, state = carry
        change, state = optimizer.update(jax.grad(cost)(amplitudes, kappa), state)
        return (amplitudes + change, state), None

    kappas = jnp.geomspace(FIRST_KAPPA, LAST_KAPPA, UPDATES)
    return jax.lax.scan(update, (amplitudes, optimizer.init(amplitudes)), kappas)[0][0]


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in real time in the browser unless `headless`, and write a replay and a plot to `out` if it is given."""
    started = time.monotonic()
    with jax.enable_x64(True):
        # A little noise, because turning either way is equally good.
        straight = jnp.asarray(0.01 * np.random.default_rng(0).normal(size=(MODES, 6)))
        paths = jax.device_get([path(amplitudes, CHECKS) for amplitudes in (straight, jax.jit(optimise)(straight))])
        results = jax.device_get([collision.distance(*against_wall(poses)) for poses in paths])
    before, after = (result.distance.min(axis=0) for result in results)
    crossing = paths[1].position[np.argmin(abs(paths[1].position[:, 0]))]
    succeeded = (
        after.min() > 0 and np.all(abs(crossing[1:]) < WINDOW / 2) and np.all(results[1].status == qp.Status.SOLVED)
    )
    print(f"{'Found a' if succeeded else 'FAILED to find a'} way through in {time.monotonic() - started:.0f} s")
    print(f"  least clearance  {1e3 * after.min():.0f} mm at {CHECKS} poses, from {1e3 * before.min():.0f} mm")
    print(f"  crosses the wall {1e3 * np.hypot(*crossing[1:]):.0f} mm from the middle of the window")

    sizes, centres = wall()
    shapes = {f"block {k}": (collision.Polytope.box(size), (0.35, 0.5, 0.75, 0.45)) for k, size in enumerate(sizes)}
    box = {"box": (collision.Polytope.box(BOX), (0.95, 0.6, 0.15, 1))}
    stage = viz.Stage(shapes | box, floor=-WINDOW[1] / 2 - FRAME, title="squeeze")
    for name, centre in zip(shapes, centres, strict=True):
        stage.place(name, Pose(centre))
    times = np.linspace(0, DURATION, CHECKS)
    with viz.Player(stage.model, live=not headless, save=out and out / "replay.html") as player:
        for now, position, quaternion, gap in zip(times, paths[1].position, paths[1].quaternion, after, strict=True):
            stage.place("box", Pose(position, quaternion))
            player.show(stage.at(now), f"clearance {1e3 * gap:.0f} mm")
    if out is not None:
        panel = viz.Panel("clearance (m)", {"straight": before, "optimised": after}, limits=[0])
        viz.save_plot(out / "clearance.png", times, [panel])
        print(f"Wrote replay.html and clearance.png to {out}")
    return 0 if succeeded else 1
