"""One step of the method: first-order in the multipliers at the start, and primal-dual Newton afterwards.

With first-order multipliers m and stiffnesses D from the augmented Lagrangian, the Newton equations are
    [H J'; J -1/D] [dx; w - m] = -[grad cost + J'm; 0].
Eliminating w leaves (H + J'D J) dx = -(grad cost + J'm), of the size of x, and it does not matter if rows of J repeat.
Step lengths, damping and penalties come from discrete sets, so a step is a piecewise smooth function of the data.
See section IV of Landry, Manchester and Pavone, "A Differentiable Augmented Lagrangian Method for Bilevel Nonlinear
Optimization".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, choose, max_norm
from robodiff._common.thresholds import Threshold
from robodiff._common.vectors import clip
from robodiff.bilevel.lagrangian import Lagrangian
from robodiff.bilevel.program import Expansion, Instance
from robodiff.bilevel.pseudo_inverse import DAMPING_GROWTH, power_of_two, pseudo_inverse

# Goldstein's rule: a step gains between these shares of what its slope promises.
MOST_BISECTIONS, _LEAST_GAIN, _MOST_GAIN = 40, 0.05, 0.5
# The rest are beside the cost's scale. The penalty rises, and the softplus sharpens, by this factor at a time.
_TIGHTENING = 10
# The penalty at a solution, and the highest before its rounding would drown the cost.
_SOLVED_PENALTY, _HIGHEST_PENALTY = Threshold(1e6, 1e3), Threshold(1e10, 1e4)
_LEAST_SOFTNESS = Threshold(1e-16, 1e-9)  # below the rounding of a multiplier
_FIRST_DAMPING, _LEAST_DAMPING = 1 / 1024, Threshold(1e-12, 1e-7)
_SHORT_STEP = 1 / 64  # a length below which the damping grows
_VALUE_NOISE = Threshold(1e-14, 1e-6)  # the rounding of the Lagrangian, which a line search must forgive
_SETTLED = 100  # the estimates wait until what is left to gain is so many times below the scale
_FAST_FALL = 30  # of the violation, between two changes of the estimates


class Iterate(NamedTuple):
    x: Array
    w: Array
    lagrangian: Lagrangian
    damping: Array
    violation: Array  # when the estimates last changed
    scale: Array  # of the cost; penalty, softness and damping are measured against it


class Standing(NamedTuple):
    feasible: Array  # the constraints and their complementarity are within tolerance
    conflict: Array  # they are not, and no small move helps


def highest_penalty(iterate: Iterate) -> Array:
    return _HIGHEST_PENALTY.of(iterate.x) * iterate.scale


def first_iterate(instance: Instance, x: Array) -> Iterate:
    equalities, inequalities = (block.size for block in jax.eval_shape(instance.blocks, x))
    w = jnp.zeros(equalities + inequalities, x.dtype)
    scale = power_of_two(jnp.maximum(1, max_norm(jax.grad(instance.cost)(x))))
    lagrangian = Lagrangian(w, _TIGHTENING * scale, scale / _TIGHTENING, jnp.arange(w.size) < equalities)
    return Iterate(x, w, lagrangian, scale * _FIRST_DAMPING, jnp.full_like(scale, jnp.inf), scale)


def step(instance: Instance, iterate: Iterate, local: Expansion, first_order: Array, standing: Standing) -> Iterate:
    """The next iterate, given the expansion about this one."""
    x, w, lagrangian, damping, _, scale = iterate
    jacobian = local.jacobian
    multipliers, stiffness = lagrangian.multipliers(local.rows)
    gradient = local.gradient + multipliers @ jacobian
    matrix = local.hessian + jacobian.T @ (stiffness[:, None] * jacobian)
    # The Frobenius norm exceeds every eigenvalue, so these steps are short and lead downhill.
    caution = jnp.where(first_order, jnp.sqrt(jnp.sum(matrix**2) + damping**2), 0)
    inverse = pseudo_inverse(matrix + caution * jnp.eye(x.size, dtype=x.dtype), damping)
    direction = -inverse(gradient)

    # A straight step leaves curved constraints, which a high penalty forbids. So the step follows a parabola.
    bulge = _along(_along(instance.rows, direction), direction)(x) / 2
    turn = -inverse((stiffness * bulge) @ jacobian)
    turn, bulge = (jnp.where(turn @ turn <= direction @ direction, part, 0) for part in (turn, bulge))

    def value_at(length: Array) -> Array:
        point = x + length * direction + length**2 * turn
        return lagrangian.value(instance.cost(point), instance.rows(point))

    value, descent = lagrangian.value(local.cost, local.rows), -gradient @ direction
    sizes = jnp.abs(local.cost) + value - local.cost + jnp.abs(multipliers) @ jnp.abs(jacobian) @ jnp.abs(x)
    noise = _VALUE_NOISE.of(x) * (scale + sizes)
    length, fall = lax.stop_gradient(_search(lambda length: value - value_at(length), descent, noise))
    moved = jnp.where(length > 0, x + length * direction + length**2 * turn, x)

    newton = lagrangian.admissible(multipliers + stiffness * (jacobian @ (direction + turn) + bulge))
    w = jnp.where(first_order, lagrangian.multipliers(instance.rows(moved))[0], w + length * (newton - w))
    change = jnp.where(length == 1, 1 / DAMPING_GROWTH, jnp.where(length < _SHORT_STEP, DAMPING_GROWTH, 1))
    damping = inverse.damping * change
    iterate = iterate._replace(x=moved, w=w, damping=jnp.maximum(damping, _LEAST_DAMPING.of(x) * scale))

    # Rockafellar's rule: the estimates change once what is left to gain in x is small beside what that change gains.
    left = jnp.where(length == 1, jnp.minimum(descent, 4 * jnp.abs(fall - descent / 2)), jnp.inf)
    settled = (
        left <= jnp.minimum(jnp.sum((w - lagrangian.estimates) ** 2) / lagrangian.penalty, scale / _SETTLED) + noise
    )
    # Far from feasible, first-order multipliers are huge, and unbounded they would throw x to the other side.
    opening = iterate._replace(lagrangian=lagrangian._replace(estimates=clip(w, -scale, scale)))
    return choose(first_order, opening, choose(settled, _tighten(iterate, standing), iterate))


def stiffened(iterate: Iterate, solved: Array) -> Iterate:
    """At a solution, a high penalty makes the steps exact, so that unrolled derivatives catch up in a few."""
    least = jnp.where(solved, _SOLVED_PENALTY.of(iterate.x) * iterate.scale, 0)
    lagrangian = iterate.lagrangian
    return iterate._replace(lagrangian=lagrangian._replace(penalty=jnp.maximum(lagrangian.penalty, least)))


def _tighten(iterate: Iterate, standing: Standing) -> Iterate:
    """Adopts the multipliers, sharpens the softplus, and raises the penalty unless the violation is falling fast."""
    x, w, (estimates, penalty, softness, is_equality), _, before, scale = iterate
    violation = lax.stop_gradient(max_norm(w - estimates) / penalty)
    growth = jnp.where((violation > before / _FAST_FALL) & ~standing.feasible | standing.conflict, _TIGHTENING, 1)
    penalty = jnp.minimum(growth * penalty, highest_penalty(iterate))
    softness = jnp.maximum(softness / _TIGHTENING, _LEAST_SOFTNESS.of(x) * scale)
    # In a conflict the estimates would grow without end. The penalty alone leads to the least squared violation.
    lagrangian = Lagrangian(jnp.where(standing.conflict, 0, w), penalty, softness, is_equality)
    of_conflict = lagrangian.admissible(w - estimates) * (penalty / iterate.lagrangian.penalty)
    return iterate._replace(w=jnp.where(standing.conflict, of_conflict, w), lagrangian=lagrangian, violation=violation)


def _along(function: Callable[[Array], Array], direction: Array) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(function, (x,), (direction,))[1]


def _search(fall_at: Callable[[Array], Array], descent: Array, noise: Array) -> tuple[Array, Array]:
    """A step length by Goldstein's rule, and the fall in value at the last trial.

    Mere backtracking would stop short of a constraint in the way, again and again. This rule steps into it.
    """

    def bisect(search: tuple[Array, ...]) -> tuple[Array, ...]:
        trials, low, high, _, _ = search
        length = jnp.where(trials == 0, 1, (low + high) / 2)
        fall = fall_at(length)
        enough = jnp.isfinite(fall) & (fall >= _LEAST_GAIN * length * jnp.abs(descent) - noise)
        done = enough & ((trials == 0) | (fall <= _MOST_GAIN * length * descent + noise))
        return trials + 1, jnp.where(enough, length, low), jnp.where(enough, high, length), fall, done

    zero = jnp.zeros_like(descent)
    start = (jnp.int32(0), zero, zero + 1, zero, ~jnp.isfinite(descent))
    _, length, _, fall, _ = lax.while_loop(lambda search: ~search[-1] & (search[0] < MOST_BISECTIONS), bisect, start)
    return length, fall
