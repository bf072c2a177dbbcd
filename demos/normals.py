"""Circle one polytope round another, and watch the exact normal jump while the smoothed one turns."""

from pathlib import Path

import jax
import numpy as np

from robodiff import Pose, collision, qp
from robodiff.demos._playback import playback
from robodiff.demos._shapes_scene import Stage

KAPPA = 0.01  # m²
CLEARANCE = 0.02  # m
DURATION, FRAMES = 12.0, 720  # s, and frames in it
EXACT, SMOOTHED = (0.85, 0.15, 0.1, 1.0), (0.1, 0.6, 0.25, 1.0)


def circle(a: collision.Polytope, b: collision.Polytope, directions: np.ndarray) -> Pose:
    """The poses of b, one along each direction from a, at which it is CLEARANCE away."""
    origin, reach = Pose(0 * directions[0]), np.full(len(directions), 4.0)
    # The distance is convex along a ray, so Newton's method converges from outside.
    for _ in range(8):
        result = collision.distance(a, origin, b, Pose(reach[:, None] * directions))
        reach -= np.asarray(result.distance - CLEARANCE) / np.sum(np.asarray(result.normal) * directions, axis=1)
    return Pose(reach[:, None] * directions)


def measure(a: collision.Polytope, b: collision.Polytope, poses: Pose) -> list[collision.Distance]:
    """The exact and the smoothed results."""
    origin = Pose(0 * poses.position[0])
    return [jax.device_get(collision.distance(a, origin, b, poses, kappa)) for kappa in (0.0, KAPPA)]


def largest_turn(normals: np.ndarray) -> float:
    """In degrees, from one frame to the next."""
    return np.degrees(2 * np.arcsin(np.linalg.norm(np.diff(normals, axis=0), axis=1).max() / 2))


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in real time in the browser unless `headless`, and write a replay and a plot to `out` if it is given."""
    angles = np.linspace(0, 2 * np.pi, FRAMES)
    cube = collision.Polytope.box([1.0, 1.0, 1.0])
    gem = collision.Polytope.from_vertices(np.r_[np.eye(3), -np.eye(3)] * [0.3, 0.3, 0.4])
    with jax.enable_x64(True):
        poses = circle(cube, gem, np.c_[np.cos(angles), np.sin(angles), 0.3 * np.sin(3 * angles)])
        exact, smoothed = measure(cube, gem, poses)

    shapes = {"cube": (cube, (0.35, 0.5, 0.75, 0.6)), "gem": (gem, (0.95, 0.7, 0.2, 0.5))}
    stage = Stage("normals", shapes, {"exact": (0.7, EXACT), "smoothed": (0.7, SMOOTHED), "on gem": (0, EXACT)}, -0.9)
    with playback(stage.model, headless, out) as show:
        for k, position in enumerate(poses.position):
            stage.place("gem", Pose(position))
            stage.point("exact", exact.point_a[k], exact.normal[k])
            stage.point("smoothed", exact.point_a[k], smoothed.normal[k])
            stage.point("on gem", exact.point_b[k], exact.normal[k])
            show(stage.at(DURATION * k / FRAMES), f"red: exact normal  green: kappa = {KAPPA:g}")

    failed = sum(np.sum(result.status != qp.Status.SOLVED) for result in (exact, smoothed))
    print(f"Circled the cube {1e3 * CLEARANCE:g} mm away in {FRAMES} frames, with {failed} failed solves")
    turns = [largest_turn(result.normal) for result in (exact, smoothed)]
    print(f"  largest turn in a frame  exact {turns[0]:.1f} deg, smoothed {turns[1]:.1f} deg")
    if out is not None:
        with jax.enable_x64(True):
            plot(out / "normals.png")
        print(f"Wrote replay.html and normals.png to {out}")
    return 1 if failed else 0


def plot(path: Path) -> None:
    """Two squares, as in figure 4 of Tracy and Manchester's paper on differentiable interior-point methods."""
    from matplotlib.figure import Figure

    square, angles = collision.Polytope.box([1.0, 1.0]), np.radians(np.linspace(0, 90, 181))
    poses = circle(square, square, np.c_[np.cos(angles), np.sin(angles)])
    figure = Figure(figsize=(12, 4), layout="constrained")
    *sketches, turning = figure.subplots(1, 3)
    outline = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) / 2
    for axes, result, kappa, colour in zip(
        sketches, measure(square, square, poses), (0, KAPPA), (EXACT, SMOOTHED), strict=True
    ):
        axes.fill(*outline.T, color="lightsteelblue")
        axes.fill(*(outline + poses.position[60]).T, color="moccasin")
        axes.plot(*poses.position.T, color="gray", linewidth=1)
        axes.quiver(*poses.position[2::4].T, *result.normal[2::4].T, color=colour, scale=7, width=0.004)
        axes.set(title=f"Normals, kappa = {kappa:g}", aspect="equal", xlim=(-0.6, 1.7), ylim=(-0.6, 1.7))
        turning.plot(
            np.degrees(angles), np.degrees(np.arctan2(*result.normal.T[::-1])), color=colour, label=f"kappa = {kappa:g}"
        )
    turning.set(xlabel="bearing of the second square (deg)", ylabel="angle of the normal (deg)")
    turning.legend()
    figure.savefig(path, dpi=110)
