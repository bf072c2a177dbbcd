"""Learn a controller's cost weights by gradient descent through batched closed-loop rollouts."""

import time
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from robodiff import mpc, qp
from robodiff.robots import wheeled_pendulum as pendulum

TIME_STEP, HORIZON, ROLLOUT = 0.05, 8, 80  # s, steps, steps
MOTOR_LAG = 0.02  # s; the controller's model does not know of it
BATCH, TEST_BATCH, UPDATES, LEARNING_RATE = 32, 256, 120, 0.1
SPREAD = np.array([0.8, 0.1, 0.4, 0.4])  # the largest start: position, pitch, velocity and pitch rate
WEIGHTS = ("position", "pitch", "velocity", "pitch rate")


class Rollouts(NamedTuple):
    states: jax.Array  # (ROLLOUT, batch, 4)
    inputs: jax.Array  # (ROLLOUT, batch)
    statuses: jax.Array  # (ROLLOUT, batch)


def make_problem(log_weights: jax.Array) -> mpc.Problem:
    """Its horizon is too short to see the robot arrive, so the weights must make up for that."""
    running, terminal = jnp.exp(log_weights)
    return pendulum.problem(time_step=TIME_STEP, horizon=HORIZON).replace(Q=running, Q_terminal=terminal, R=0.01)


def advance(x: jax.Array, command: jax.Array) -> jax.Array:
    """The true plant: a nonlinear pendulum on wheels. A fifth state is the acceleration, which lags its command."""

    def slope(x: jax.Array) -> jax.Array:
        _, pitch, velocity, pitch_rate, acceleration = x
        tipping = (9.81 * jnp.sin(pitch) - acceleration * jnp.cos(pitch)) / pendulum.UPKIE_LENGTH
        return jnp.array([velocity, pitch_rate, acceleration, tipping, (command - acceleration) / MOTOR_LAG])

    return jax.lax.fori_loop(0, 4, lambda _, x: x + TIME_STEP / 4 * slope(x + TIME_STEP / 8 * slope(x)), x)


def roll_out(log_weights: jax.Array, starts: jax.Array) -> Rollouts:
    problem = make_problem(log_weights)

    def close_loop(x: jax.Array, _: None) -> tuple[jax.Array, Rollouts]:
        plan = mpc.plan(problem, x[:, :4])
        return jax.vmap(advance)(x, plan.u[:, 0]), Rollouts(x[:, :4], plan.u[:, 0], plan.status)

    return jax.lax.scan(close_loop, jnp.pad(starts, ((0, 0), (0, 1))), length=ROLLOUT)[1]


def task_cost(rollouts: Rollouts) -> jax.Array:
    """(batch,), what the user wants: to be home soon, without much effort. It is not quadratic."""
    distance = jnp.sqrt(rollouts.states[..., 0] ** 2 + 0.01**2)
    return TIME_STEP * jnp.sum(distance + 0.01 * rollouts.inputs**2, axis=0)


def main(headless: bool = False, out: Path | None = None) -> int:
    """Train, and write plots to `out` if it is given. There is no scene to watch, so `headless` changes nothing."""
    started, rng = time.monotonic(), np.random.default_rng(0)
    optimizer = optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, UPDATES))
    )

    def loss(log_weights: jax.Array, starts: jax.Array) -> tuple[jax.Array, Rollouts]:
        rollouts = roll_out(log_weights, starts)
        return task_cost(rollouts).mean(), rollouts

    evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))

    def test(log_weights: jax.Array) -> Rollouts:
        # In batches of the training size, so that nothing more is compiled.
        starts = SPREAD * np.random.default_rng(1).uniform(-1, 1, (TEST_BATCH // BATCH, BATCH, 4))
        parts = [evaluate(log_weights, batch)[0][1] for batch in starts]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *parts)

    with jax.enable_x64(True):
        log_weights, costs = jnp.zeros((2, 4), jnp.float64), []
        before, state, update = test(log_weights), optimizer.init(log_weights), jax.jit(optimizer.update)
        for index in range(UPDATES):
            (cost, _), gradient = evaluate(log_weights, SPREAD * rng.uniform(-1, 1, (BATCH, 4)))
            change, state = update(gradient, state)
            log_weights += change
            costs.append(float(cost))
            if index % 20 == 0:
                print(f"  update {index:3} of {UPDATES}  cost {cost:.3f}", flush=True)
        after = test(log_weights)
        first, last = (float(task_cost(rollouts).mean()) for rollouts in (before, after))

    recovered = [np.mean(rollouts.statuses == qp.Status.RECOVERED) for rollouts in (before, after)]
    failed = sum(np.sum(rollouts.statuses > qp.Status.RECOVERED) for rollouts in (before, after))
    succeeded = last < first and not failed
    print(f"{'Tuned' if succeeded else 'FAILED to tune'} the weights in {time.monotonic() - started:.0f} s")
    print(f"  unseen starts  cost {last:.3f}, from {first:.3f}")
    print(f"  recovered      {recovered[1]:.1%} of the steps, from {recovered[0]:.1%}; {failed} failed")
    for label, weights in zip(("Q", "Q_terminal"), np.exp(log_weights), strict=True):
        print(
            f"  {label:13} ", ", ".join(f"{name} {weight:.3g}" for name, weight in zip(WEIGHTS, weights, strict=True))
        )
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        plot(costs, before, after, out / "tuning.png")
        print(f"Wrote tuning.png to {out}")
    return 0 if succeeded else 1


def plot(costs: list[float], before: Rollouts, after: Rollouts, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    learning, *motions = figure.subplots(1, 3)
    learning.plot(costs)
    learning.set(title="Cost of each training batch", xlabel="update")
    for axes, title, rollouts in zip(motions, ("Before", "After"), (before, after), strict=True):
        axes.plot(TIME_STEP * np.arange(ROLLOUT), rollouts.states[:, :24, 0], linewidth=1)
        axes.set(title=f"{title}, from unseen starts", xlabel="time (s)", ylabel="position (m)")
    motions[1].sharey(motions[0])
    figure.savefig(path, dpi=110)
