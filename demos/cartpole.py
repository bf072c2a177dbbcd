"""Swing up a cart-pole that sticks, where exact gradients are zero, and hold it upright in MuJoCo."""

from pathlib import Path

import jax
import mujoco
import numpy as np

from robodiff import contact, mpc, qp, trajopt, viz
from robodiff.demos._outcome import report
from robodiff.demos._planning import plot_costs
from robodiff.robots import cartpole

ITERATIONS = 60
HOLD = 5.0  # s
TOLERANCE = 0.05  # rad


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in real time in the browser unless `headless`, and write a replay and plots to `out` if it is given."""
    scene, plans = contact.Scene.from_mjcf(cartpole.MODEL), {}
    with jax.enable_x64(True):
        problem, rest = cartpole.swing_up(scene), np.zeros((cartpole.STEPS, 1))
        for name, method in cartpole.METHODS.items():
            plan = plans[name] = trajopt.ilqr(problem, rest, method, jax.random.key(0), max_iter=ITERATIONS)
            print(
                f"{name:>10} gradients: cost {plan.history.cost[0, 0]:.0f} to {plan.cost:.4g}, "
                f"{cartpole.tilt(plan.state(-1).qpos):.3f} rad from upright, "
                f"{plan.status.name} at iteration {len(plan.history.cost) - 1}"
            )
        best = min(plans.values(), key=lambda plan: plan.cost)
        if best.status >= trajopt.Status.INVALID_DERIVATIVES:
            return 1
        qpos, qvel, forces, status = run_in_mujoco(scene, best)

    worst = cartpole.tilt(qpos[cartpole.STEPS :]).max()
    print(f"In MuJoCo the best plan's feedback swings it up, and MPC holds it within {worst:.3f} rad for {HOLD:g} s")
    nothing = np.zeros((len(qpos), 0, 3))
    path = contact.Path(qpos, qvel, status, contact.Forces(nothing[..., :2], nothing, nothing[..., 0], nothing))
    succeeded = report(scene, path, cartpole.DT, headless, out) and worst < TOLERANCE
    if out is not None:
        _plot(out, plans, best, qpos, forces)
        print(f"Wrote replay.html, convergence.png and motion.png to {out}")
    return 0 if succeeded else 1


def run_in_mujoco(scene: contact.Scene, plan: trajopt.Plan) -> list[np.ndarray]:
    """Follow the plan, and then balance. For each step: qpos and qvel after it, the force, and the solver's status."""
    model = scene.to_mujoco()
    data, controller, record = mujoco.MjData(model), mpc.Controller(cartpole.balance(scene)), []
    plant = mpc.MujocoPlant(model, data, cartpole.DT)
    for t in range(cartpole.STEPS + round(HOLD / cartpole.DT)):
        if t < cartpole.STEPS:
            force, status = plan.control(t, contact.State(data.qpos.copy(), data.qvel.copy())), contact.Status.SOLVED
        else:
            step = controller.step(np.r_[data.qpos - cartpole.UPRIGHT, data.qvel])
            force = step.u
            status = contact.Status.SOLVED if step.status == qp.Status.SOLVED else contact.Status.MAX_ITER
        plant.write(force)
        record.append((data.qpos.copy(), data.qvel.copy(), force[0], status))
    return [np.array(column) for column in zip(*record, strict=True)]


def _plot(out: Path, plans: dict[str, trajopt.Plan], best: trajopt.Plan, qpos: np.ndarray, forces: np.ndarray) -> None:
    costs = {name: plan.history.cost[:, 0] for name, plan in plans.items()}
    plot_costs(out / "convergence.png", costs)

    planned = np.full((len(qpos), 3), np.nan)
    planned[: cartpole.STEPS] = np.c_[best.states.qpos[1:], best.inputs]
    columns = zip(("cart (m)", "pole (rad)", "force (N)"), (*qpos.T, forces), planned.T, strict=True)
    panels = [viz.Panel(label, {"MuJoCo": actual, "plan": wanted}) for label, actual, wanted in columns]
    steps = np.arange(1, len(qpos) + 1)
    viz.save_plot(out / "motion.png", cartpole.DT * steps, panels, shaded={"MPC": steps > cartpole.STEPS})
