"""Circle one polytope round another, and watch the exact normal jump while the smoothed one turns."""

from pathlib import Path

import jax
import numpy as np

from robodiff import Pose, collision, qp, viz

KAPPA = 0.01  # m²
CLEARANCE = 0.02  # m
DURATION, FRAMES = 12.0, 720  # s, and frames in it
EXACT, SMOOTHED = (0.85, 0.15, 0.1, 1.0), (0.1, 0.6, 0.25, 1.0)
CUBE = collision.Polytope.box([1.0, 1.0, 1.0])
GEM = collision.Polytope.from_vertices(np.r_[np.eye(3), -np.eye(3)] * [0.3, 0.3, 0.4])


def circle(a: collision.Polytope, b: collision.Polytope, directions: np.ndarray) -> Pose:
    """The poses of b, one along each direction from a, at which it is CLEARANCE away."""
    origin, reach = Pose(0 * directions[0]), np.full(len(directions), 4.0)
    # The distance is convex along a ray, so Newton's method converges from outside.
    for _ in range(8):
        result = collision.distance(a, origin, b, Pose(reach[:, None] * directions))
        reach -= np.asarray(result.distance - CLEARANCE) / np.sum(np.asarray(result.normal) * directions, axis=1)
    return Pose(reach[:, None] * directions)


def measure(a: collision.Polytope, b: collision.Polytope, pose: Pose, kappa: float) -> list[collision.Distance]:
    """The exact and the smoothed results."""
    origin = Pose(np.zeros(pose.position.shape[-1]))
    return [jax.device_get(collision.distance(a, origin, b, pose, smoothing)) for smoothing in (0.0, kappa)]


def largest_turn(normals: np.ndarray) -> float:
    """In degrees, from one frame to the next."""
    return np.degrees(2 * np.arcsin(np.linalg.norm(np.diff(normals, axis=0), axis=1).max() / 2))


class Remote:
    """The controls on the page. The gem follows its script until someone moves it."""

    def __init__(self) -> None:
        self.place = [viz.Slider(f"{axis} (m)", np.linspace(-1.5, 1.5, 151), 0.0) for axis in "xyz"]
        self.tilt = viz.Slider("tilt (deg)", np.linspace(-90, 90, 91), 0.0)
        self.kappa = viz.Slider("kappa (m²)", np.geomspace(1e-5, 1, 51), KAPPA)
        self.controls = [*self.place, self.tilt, self.kappa]

    def pose(self, scripted: np.ndarray) -> Pose:
        if not any(slider.moved for slider in self.place):
            for slider, value in zip(self.place, scripted, strict=True):
                slider.suggest(value)
        half = np.radians(self.tilt.value) / 2
        return Pose(np.array([slider.value for slider in self.place]), np.array([np.cos(half), 0, np.sin(half), 0]))


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in the browser unless `headless`, for as long as the page is open. Write a replay and a plot to `out`."""
    shapes = {"cube": (CUBE, (0.35, 0.5, 0.75, 0.6)), "gem": (GEM, (0.95, 0.7, 0.2, 0.5))}
    needles = {"exact": (0.7, EXACT), "smoothed": (0.7, SMOOTHED), "on gem": (0.0, EXACT)}
    stage, remote = viz.Stage(shapes, needles, floor=-0.9, title="normals"), Remote()
    player = viz.Player(stage.model, live=not headless, save=out and out / "replay.html", controls=remote.controls)

    def show(frame: int) -> list[collision.Distance]:
        pose = remote.pose(np.asarray(script[frame % FRAMES]))
        exact, smoothed = measure(CUBE, GEM, pose, remote.kappa.value)
        stage.place("gem", pose)
        stage.point("exact", exact.point_a, exact.normal)
        stage.point("smoothed", exact.point_a, smoothed.normal)
        stage.point("on gem", exact.point_b, exact.normal)
        caption = f"distance {exact.distance:.3f} m  red: exact normal  green: kappa = {remote.kappa.value:.2g}"
        player.show(stage.at(DURATION * frame / FRAMES), caption)
        return [exact, smoothed]

    with player, jax.enable_x64(True):
        angles = np.linspace(0, 2 * np.pi, FRAMES)
        script = circle(CUBE, GEM, np.c_[np.cos(angles), np.sin(angles), 0.3 * np.sin(3 * angles)]).position
        results = jax.tree.map(lambda *frames: np.array(frames), *map(show, range(FRAMES)))
        failed = sum(np.sum(result.status != qp.Status.SOLVED) for result in results)
        print(f"Moved the gem for {FRAMES} frames, with {failed} failed solves")
        turns = [largest_turn(result.normal) for result in results]
        print(f"  largest turn in a frame  exact {turns[0]:.1f} deg, smoothed {turns[1]:.1f} deg", flush=True)
        if out is not None:
            plot(out / "normals.png")
        for frame, _ in enumerate(player.while_watched(None), FRAMES):
            show(frame)
    if out is not None:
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
        sketches, measure(square, square, poses, KAPPA), (0, KAPPA), (EXACT, SMOOTHED), strict=True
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
