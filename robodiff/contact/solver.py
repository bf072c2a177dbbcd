"""Solves a step's equation by a proximal semi-smooth Newton method, and differentiates the solution.

native/src/contact/solver.hpp is the same method in C++, island by island, and gives the reasons.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg

from robodiff._common.arrays import Array, choose, max_norm, with_derivative_of
from robodiff._common.thresholds import Threshold
from robodiff.contact.equation import Equation, NewtonSystem, Point, Scaling, product, residual

# A hard constraint's compliance as a share of its mobility, and then a second for islands of very different masses.
_SOFTNESS = {np.dtype(np.float64): (1e-6, 1e-10), np.dtype(np.float32): (1e-3, 1e-5)}
_LEAST_SPEED = 0.1  # m/s, added to the speeds that an accuracy is a share of
_MOST_SPEED = 1e3  # m/s. A wild iterate must not excuse its own error, and float32 would excuse more.
_ACCURACY, _STALLED, _SPEED_DISCOUNT = Threshold(1e-12, 3e-7), Threshold(1e3, 3e2), 100
_LEAST_TOLERANCE = Threshold(0, 1e-4)  # m/s. In float32 the rounding of the gaps is more than the default tolerance.
_HARMLESS = Threshold(0.1, 1)  # of the tolerance, a softness that is left
_NOTABLE = 0.01  # of the greatest error, from which a constraint counts as one that gave way
_LEAST_MOBILITY = 1e-12  # of the dofs', for a constraint that nothing can move
_MOVABLE = 100 * _LEAST_MOBILITY  # clear of that and of float32's rounding
_LEAST_TURNING = 1e-3  # 1/m^2, times its contact's, for twisting or rolling that nothing can do
_NEWTON_STEPS, _MOST_HALVINGS, _SUFFICIENT_DECREASE = 12, 8, 1e-4
_DIFFERENTIATED_STEPS = 2
# Under vmap every member waits for the slowest, so there are no more rounds than this.
_MOST_FALLBACKS = 5
_EASED_DECADES, _RATE = 6, 0.1  # over which the easing falls, and by how much a level in the first round


class Outcome(NamedTuple):
    solution: Point
    root: Point  # before the proximal steps
    scaling: Scaling
    is_solved: Array
    gave_way: Point  # whether a constraint cannot hold beside the others


class _Iterate(NamedTuple):
    point: Point
    sides: Point
    error: Array  # the most that one constraint or dof is off by, as a speed
    merit: Array  # their sum of squares, as an energy
    speed: Array  # that the rounding is a share of


def mobilities(equation: Equation) -> Point:
    """They are NaN unless the inertia is positive definite."""
    inertia, _ = lax.stop_gradient(equation).without_limits()
    inverse = linalg.cho_solve(linalg.cho_factor(inertia), jnp.eye(len(inertia), dtype=inertia.dtype))

    def along(jacobian: Array) -> Array:
        jacobian = lax.stop_gradient(jacobian)
        return jnp.sum(product(jacobian, inverse) * jacobian, axis=-1) + _LEAST_MOBILITY * jnp.diagonal(inverse).min()

    # The entries of a vector share theirs, because some may be unable to move.
    rows, cones, vector = along(equation.rows.jacobian), along(equation.cones.jacobian), equation.rows.vector
    peers = (vector[:, None] == vector) & (vector >= 0) | np.eye(len(vector), dtype=bool)
    discs = np.array([0, 0, 0, 1, 2, 2])[: cones.shape[1]]
    rows, cones = (
        (own[..., None, :] * mask).sum(axis=-1) / mask.sum(axis=-1, dtype=own.dtype)
        for own, mask in ((rows, peers), (cones, discs[:, None] == discs))
    )
    return Point(jnp.diagonal(inverse), rows, cones + _LEAST_TURNING * cones[:, :1] * (discs > 0))


@functools.partial(jax.jit, static_argnums=(0, 1))
def solve(tol: float, rounds: int, equation: Equation, mobility: Point, guess: Point, kappa: Array | None) -> Outcome:
    """It has no derivative: see `differentiable`. kappa must be above zero, or None."""
    equation, guess, kappa = lax.stop_gradient((equation, guess, kappa))
    like = guess.velocity
    shares = jnp.asarray(_SOFTNESS[like.dtype], like.dtype)

    def attempt(state: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
        index, least, best = state
        scaling = _regularized(equation, mobility, shares[index])
        root, has_root, (solution, sides, error, _, speed) = _follow_levels(
            rounds, equation, scaling, shares[index], best.root, kappa
        )
        allowed = jnp.maximum(tol, _LEAST_TOLERANCE.of(like) * (1 + speed))
        gave_way = jax.tree.map(lambda off, own: has_root & (abs(off) * own > error * _NOTABLE), sides, mobility)
        found = Outcome(solution, root, scaling, error <= allowed, choose(index == 0, gave_way, best.gave_way))
        is_last = ~has_root | (error <= _HARMLESS.of(like) * allowed)
        return (
            jnp.where(is_last, len(shares), index + 1),
            error,
            choose((index == 0) | (error < least / 2), found, best),
        )

    nothing = jax.tree.map(lambda array: jnp.zeros_like(array, bool), guess)
    start = Outcome(guess, guess, Scaling(mobility, mobility), nothing.velocity[0], nothing)
    return lax.while_loop(lambda state: state[0] < len(shares), attempt, (0, jnp.zeros_like(like[0]), start))[2]


def differentiable(equation: Equation, outcome: Outcome, kappa: Array | None) -> Point:
    """The solution, as a function of the equation and of kappa, to any order."""
    root = _follow(equation, kappa, outcome.scaling, outcome.root)
    return jax.tree.map(with_derivative_of, outcome.solution, root)


@jax.custom_jvp
def _follow(equation: Equation, kappa: Array | None, scaling: Scaling, root: Point) -> Point:
    return root


@_follow.defjvp
def _follow_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    """The implicit function theorem at the root, and then at the proximal steps, which have the same system."""
    equation, kappa, scaling, _ = primals
    root = _follow(*primals)
    _, sides = jax.jvp(lambda *own: residual(own[0], scaling, root, _zeros(root), own[1]), primals[:2], tangents[:2])
    system = NewtonSystem(equation, scaling, root, _zeros(root), kappa)
    change = system.solve(sides)
    # Not a scan, which jax 0.9 cannot transpose here.
    for _ in range(_DIFFERENTIATED_STEPS):
        change = system.solve(system.anchored(sides, change))
    return root, change


def _zeros(point: Point) -> Point:
    return jax.tree.map(jnp.zeros_like, point)


def _moved(point: Point, length: Array, step: Point) -> Point:
    return jax.tree.map(lambda own, change: own + length * change, point, step)


def _regularized(equation: Equation, mobility: Point, share: Array) -> Scaling:
    """The contacts share one compliance, between that of the lightest and that of the heaviest that can move."""
    rows, each = equation.rows, jnp.concatenate([mobility.rows, mobility.cones[:, 0]])
    counts = jnp.concatenate([rows.is_contact & rows.valid, equation.cones.valid])
    most = each.max(where=counts, initial=0)
    least = jnp.where(counts & (each > _MOVABLE * mobility.velocity.min()), each, most).min(initial=np.inf)
    common = share * jnp.where(counts.any(), jnp.sqrt(least) * jnp.sqrt(most), 1)
    of_rows = jnp.where(rows.is_contact, common, jnp.where(rows.softness > 0, 0, share * mobility.rows))
    of_cones = jnp.where(np.arange(mobility.cones.shape[1]) < 3, common, share * mobility.cones)
    return Scaling(mobility, Point(0 * mobility.velocity, of_rows, of_cones))


def _evaluate(equation: Equation, scaling: Scaling, point: Point, anchor: Point, kappa: Array | None) -> _Iterate:
    sides = residual(equation, scaling, point, anchor, kappa)
    off, impulses, mobility = (
        jnp.concatenate([own.ravel() for own in parts]) for parts in (sides, point, scaling.mobility)
    )
    merit, nv = jnp.sum(off * off * mobility), len(point.velocity)
    speed = _LEAST_SPEED + max_norm((impulses * mobility)[nv:])
    speed += jnp.minimum(max_norm(point.velocity), _MOST_SPEED) / _SPEED_DISCOUNT
    # A maximum can drop a NaN, and a sum cannot.
    error, merit = (jnp.where(merit < jnp.inf, size, jnp.inf) for size in (max_norm(off * mobility), merit))
    return _Iterate(point, sides, error, merit, speed)


def _blank(point: Point) -> _Iterate:
    worst = jnp.full_like(point.velocity[0], jnp.inf)
    return _Iterate(point, _zeros(point), worst, worst, jnp.zeros_like(worst))


def _newton(
    equation: Equation, scaling: Scaling, start: Point, kappa: Array | None, searches: Array, is_proximal: Array
) -> tuple[_Iterate, Array]:
    """The best iterate, and whether it is a root. Proximal steps are each anchored where they start.

    Each turn of the one loop tries a point, and then halves its step or takes a new one. That compiles soonest.
    """
    accuracy, stalled = _ACCURACY.of(start.velocity), _STALLED.of(start.velocity)

    def iterate(state: Any) -> Any:
        count, _, recent, last, step, length, best = state
        point = _moved(last.point, length, step)
        anchor = choose(is_proximal, point, _zeros(point))
        now = _evaluate(equation, scaling, point, anchor, kappa)
        floor, most = accuracy * now.speed, (1 - _SUFFICIENT_DECREASE * length) * jnp.maximum(recent, last.merit)
        has_stalled = (jnp.maximum(now.error, last.error) <= stalled * floor) & (now.error > last.error / 2)
        is_root = (now.error < jnp.inf) & ((now.error <= floor) | has_stalled)
        step_on = NewtonSystem(equation, scaling, point, anchor, kappa).solve(now.sides)
        taken = (
            jnp.where(now.error < jnp.inf, count + 1, _NEWTON_STEPS + 1),
            is_root,
            last.merit,
            now,
            step_on,
            1 + 0 * length,
        )
        halved = count, is_root, recent, last, step, length / 2
        is_refused = searches & (now.merit > most) & (length > 0.5**_MOST_HALVINGS)
        return *choose(is_refused, halved, taken), choose(now.error < best.error, now, best)

    blank = _blank(start)
    state = 0, blank.error < 0, blank.speed, blank, blank.sides, blank.speed + 1, blank
    _, is_root, *_, best = lax.while_loop(lambda state: ~state[1] & (state[0] <= _NEWTON_STEPS), iterate, state)
    return best, is_root


def _levels(rounds: int) -> np.ndarray:
    """How far each run of Newton's method eases the equation, from one down to zero.

    The first takes it as it is. Each later round starts from the guess again, and leads back more slowly than the last.
    """
    paths = (
        [*_RATE ** np.arange(0, _EASED_DECADES, 1 / slowness), 0] for slowness in range(1, min(rounds, _MOST_FALLBACKS))
    )
    return np.concatenate([[0.0], *paths])


def _follow_levels(
    rounds: int, equation: Equation, scaling: Scaling, share: Array, guess: Point, kappa: Array | None
) -> tuple[Point, Array, _Iterate]:
    """The root or the point nearest to one, whether it is one, and where the proximal steps from it end."""
    levels, servos = jnp.asarray(_levels(rounds), share.dtype), equation.without_limits()[0] - equation.inertia

    def run(state: Any) -> Any:
        index, has_root, best, last = state
        is_proximal = index == len(levels)
        ease = jnp.where(is_proximal, 0, levels[jnp.minimum(index, len(levels) - 1)])
        # Constraints give way more, saturated servos resist more, and the barrier is higher.
        softer = jax.tree.map(lambda own: own * jnp.maximum(ease / share, 1), scaling.regularization)
        found, is_root = _newton(
            equation._replace(inertia=equation.inertia + ease * servos),
            Scaling(scaling.mobility, softer),
            choose(is_proximal, best.point, choose(ease == 1, guess, last.point)),
            None if kappa is None else kappa * (1 + ease * (1 / _RATE) ** _EASED_DECADES),
            ~is_proximal & ((index > 0) | (kappa is not None)),
            is_proximal,
        )
        is_itself = (ease == 0) & ~is_proximal
        is_root &= is_itself
        best = choose(is_root | (is_itself & (found.error < best.error)), found, best)
        return jnp.where(is_root, len(levels), index + 1), has_root | is_root, best, found

    start = 0, share < 0, _blank(guess), _blank(guess)
    _, has_root, best, last = lax.while_loop(lambda state: state[0] <= len(levels), run, start)
    return best.point, has_root, last
