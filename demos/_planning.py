"""What the planning demos do with a plan."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from robodiff import contact, trajopt, viz
from robodiff.demos._outcome import report
from robodiff.robots import tabletop


def plot_costs(path: Path, costs: Mapping[str, np.ndarray]) -> None:
    """A search that ended early goes on as a dotted line."""
    figure, longest = Figure(figsize=(8, 4), layout="constrained"), max(map(len, costs.values()))
    axes = figure.subplots()
    for name, cost in costs.items():
        (line,) = axes.semilogy(cost, ".-", label=name)
        axes.plot([len(cost) - 1, longest - 1], [cost[-1]] * 2, ":", color=line.get_color())
    axes.set(xlabel="iteration", ylabel="cost of the exact rollout")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def report_move(
    scene: contact.Scene,
    plan: trajopt.Plan,
    target: np.ndarray,
    model: contact.Quasistatic,
    headless: bool,
    out: Path | None,
) -> bool:
    """Simulate a plan of `tabletop.move_box` with no feedback, here and in MuJoCo. True if the box arrives here."""
    path = contact.rollout(scene, scene.initial_state(), tabletop.controls(plan), tabletop.DT, model)
    paths = {"robodiff": np.asarray(path.qpos), "MuJoCo": tabletop.replay_in_mujoco(scene, plan)}
    print(
        f"  cost       {plan.history.cost[0, plan.restart]:.4g} to {plan.cost:.4g}, "
        f"{plan.status.name} at iteration {len(plan.history.cost) - 1}"
    )
    for name, qpos in paths.items():
        distance, angle = tabletop.error(qpos[-1], target)
        print(f"  {name:<10} ends {1e3 * distance:.1f} mm and {np.degrees(angle):.1f} deg from the target")
    succeeded = report(scene, path, tabletop.DT, headless, out) and tabletop.has_arrived(path.qpos[-1], target)
    if out is not None:
        plot_costs(out / "convergence.png", {f"guess {k}": cost for k, cost in enumerate(plan.history.cost.T)})
        poses = {name: tabletop.box_pose(qpos) for name, qpos in paths.items()}
        poses["target"] = np.broadcast_to(target, (len(path.qpos), 3))
        panels = [
            viz.Panel(label, {name: pose[:, k] for name, pose in poses.items()})
            for k, label in enumerate(("x (m)", "y (m)", "heading (rad)"))
        ]
        viz.save_plot(out / "box.png", tabletop.DT * np.arange(1, len(path.qpos) + 1), panels)
        print(f"Wrote replay.html, convergence.png and box.png to {out}")
    return succeeded
