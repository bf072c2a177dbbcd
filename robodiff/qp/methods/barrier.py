"""The primal-dual point of an interior-point method, and its Newton step on the perturbed KKT conditions
    Q x + q + R'w = 0,   sign * value + s = limit,   s z = target.
See Tracy and Manchester, "On the Differentiability of the Primal-Dual Interior-Point Method", sections 2.2 and 4.
native/src/qp/barrier.hpp is its twin in C++.

Each finite limit of a row that is no equality is a side: sign * value + s = limit, with slack s > 0 and multiplier
z > 0. Arrays over sides have shape (2, rows), upper limits first; an absent side keeps s = 1, z = 0 and a zero step.
The step is regularised proximally about the current point, so dependent rows and a singular Q need no special case,
and the regularisation leaves no bias in the limit.

An elastic side may give way by t > 0 at its penalty: sign * value + s - t = limit. The multiplier of t is the room
left below the penalty, so t eliminates into the side's weight and the linear system keeps its size. The pairs
(t, room) lie under the pairs (s, z), which gives an elastic problem arrays of shape (4, rows).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from robodiff._common.arrays import Array, max_norm
from robodiff._common.thresholds import Threshold
from robodiff.qp.equilibration import Scaled
from robodiff.qp.kkt.newton_system import factor_normal
from robodiff.qp.methods.optimality import Measured

BARRIER_RHO, _BARRIER_DELTA = Threshold(1e-12, 1e-7), Threshold(1e-10, 1e-5)  # the proximal terms of a Newton step
_LEAST_DELTA_SHARE = Threshold(1e-4, 1)  # float32 can bear no stiffer rows
FRACTION_TO_BOUNDARY = 0.99

# Of the cold start.
_START_RHO, _START_EQUALITY_WEIGHT = Threshold(1e-6, 1e-4), 10
_START_SHARE, _START_CURVATURE_SHARE = 0.3, 0.1
_LEAST_START, _MOST_START_GROWTH = 1e-6, Threshold(1e7, 1e2)


class Interior(NamedTuple):
    """A point, or a step from one."""

    x: Array
    y: Array  # the multipliers of the equalities, zero for other rows
    s: Array
    z: Array

    @property
    def w(self) -> Array:
        return self.y + self.z[0] - self.z[1]

    def moved(self, length: Array, step: "Interior", dual_length: Array = None) -> "Interior":
        dual_length = length if dual_length is None else dual_length
        lengths = Interior(length, dual_length, length, dual_length)
        return jax.tree.map(lambda value, scale, change: value + scale * change, self, lengths, step)


class Barrier:
    """The sides of one scaled problem."""

    def __init__(self, problem: Scaled) -> None:
        self.problem = problem
        data = problem.data
        self.equal = data.is_equality
        limit = jnp.stack([data.upper, -data.lower])
        self.present = (limit < jnp.inf) & ~self.equal
        self.limit = jnp.where(self.present, limit, 0)
        self.is_elastic = data.penalty is not None
        self.pairs = jnp.concatenate([self.present, self.present & ~data.is_hard]) if self.is_elastic else self.present

    def start_cold(self) -> Interior:
        """From the minimiser of the cost plus each row's squared distance from its feasible value nearest zero.

        Aiming at the limits themselves would let one loose limit throw the start far away.
        """
        problem, data = self.problem, self.problem.data
        weight = jnp.where(self.equal, _START_EQUALITY_WEIGHT, jnp.any(self.present, axis=0)).astype(data.q.dtype)
        solve = factor_normal(problem, problem.convexity_shift + _START_RHO.of(data.q), weight)
        x, values, w = solve(-data.q, -weight * jnp.clip(0, data.lower, data.upper))

        slack = self._slack(values)
        length = jnp.maximum(jnp.max(-slack, initial=_LEAST_START), _START_SHARE * max_norm(x))
        # Without curvature to hold it, the solution may lie as far away as the limits, and a start that is too small
        # makes for tiny steps. The typical distance is a geometric mean, which a few loose limits do not upset.
        far = slack > length
        typical = _START_SHARE * jnp.exp(
            jnp.sum(jnp.log(jnp.where(far, slack, 1))) / jnp.maximum(jnp.sum(far), 1).astype(x.dtype)
        )
        farthest = jnp.where((problem.smallest_curvature == 0) & jnp.any(far), _MOST_START_GROWTH.of(x), 1) * length
        length = jnp.clip(typical, length, farthest)
        multiplier = jnp.maximum(max_norm(data.q), max_norm(jnp.where(self.equal, 0, w)))
        if self.is_elastic:
            # A violated elastic row has its penalty for a multiplier. Multipliers fall quickly, but are slow to rise.
            multiplier = jnp.maximum(multiplier, max_norm(jnp.where(self.pairs[2:] & (slack < 0), data.penalty, 0)))
        by_curvature = _START_CURVATURE_SHARE * length * jnp.maximum(problem.largest_curvature, _LEAST_START)
        product = length * jnp.maximum(_START_SHARE * multiplier, by_curvature)
        s = jnp.maximum(slack, 0) + length
        return self._centred(x, w, product, product / s, jnp.inf)

    def start_from(self, x: Array, w: Array, product: Array) -> Interior:
        """From a solution, moved onto s z = product at constant z - s."""
        z, slack = jnp.maximum(_by_side(w), 0), self._slack(self.problem.data.rows(x))
        room = retract(self.problem.data.penalty - z - jnp.maximum(-slack, 0), product)[1] if self.is_elastic else None
        return self._centred(x, w, product, retract(z - jnp.maximum(slack, 0), product)[1], room)

    def mean_product(self, point: Interior) -> Array:
        return jnp.sum(point.s * point.z) / jnp.maximum(jnp.sum(self.pairs), 1).astype(point.s.dtype)

    def infeasibility(self, point: Interior, values: Array) -> tuple[Array, Array]:
        """The residuals of the sides and of the equalities."""
        sides = jnp.where(self.present, self._net(point.s) - self._slack(values), 0)
        return sides, jnp.where(self.equal, values - self.problem.data.upper, 0)

    def linearise(self, point: Interior, measured: Measured, delta: Array) -> Callable[[Array], Interior]:
        """Factors the Newton system, and returns the step as a function of the value that each s z should take.

        No row is made stiffer than 1 / delta, nor than the floating type allows.
        """
        size = max_norm(point.x)
        softest = self._softest_share(size)

        def delta_for(multiplier: Array) -> Array:
            # Large multipliers need stiffer rows to move at all.
            balance = jnp.maximum(size / multiplier, _LEAST_DELTA_SHARE.of(size))
            balance = jnp.where(size < softest * multiplier, balance, softest)
            return jnp.maximum(delta, _BARRIER_DELTA.of(size) * balance)

        # An equality is always that stiff, so it goes by the equalities' own multipliers: at the stiffness that a huge
        # price asks for, its rounding would drown the curvature.
        delta, equality_delta = delta_for(max_norm(point.w)), delta_for(max_norm(point.y))
        rho = BARRIER_RHO.of(size)
        side_residual, equality_residual = self.infeasibility(point, measured.values)
        inverse_z = jnp.where(self.pairs, 1 / point.z, 0)
        give = point.s[2:] * inverse_z[2:] if self.is_elastic else 0
        weight = point.z[:2] / (point.s[:2] + (delta + give) * point.z[:2])
        row_weight = jnp.where(self.equal, 1 / equality_delta, jnp.sum(weight, axis=0))
        solve = factor_normal(self.problem, self.problem.convexity_shift + rho, row_weight)

        def step(target: Array) -> Interior:
            wanted = jnp.where(self.pairs, target * inverse_z - point.s, 0)
            offset = side_residual + (wanted[:2] - wanted[2:] if self.is_elastic else wanted)
            weighted = weight * offset
            dx, dv, dw = solve(-measured.gradient, weighted[0] - weighted[1] + equality_residual / equality_delta)
            dz = weight * (_by_side(dv) + offset)
            ds = jnp.where(self.present, delta * dz - side_residual - _by_side(dv), 0)
            if self.is_elastic:
                dt = wanted[2:] + give * dz
                ds, dz = jnp.concatenate([ds + dt, dt]), jnp.where(self.pairs, jnp.concatenate([dz, -dz]), 0)
            return Interior(dx, jnp.where(self.equal, dw, 0), ds, dz)

        return step

    def step_lengths(self, point: Interior, step: Interior, fraction: Array) -> tuple[Array, Array]:
        """A full step, or `fraction` of the way to zero: for the first slack, and for the first multiplier."""
        rates = -step.s / point.s, -step.z / jnp.where(self.pairs, point.z, 1)
        primal, dual = (1 / jnp.maximum(jnp.max(rate, initial=0) / fraction, 1) for rate in rates)
        return primal, dual

    def step_length(self, point: Interior, step: Interior, fraction: Array) -> Array:
        return jnp.minimum(*self.step_lengths(point, step, fraction))

    def _softest_share(self, size: Array) -> Array:
        """The most that delta grows by, where a slight curvature holds x far out. regularization.hpp says why."""
        curvature = self.problem.largest_curvature
        reach = size / jnp.maximum(max_norm(self.problem.data.q), curvature * size)
        return jnp.where(curvature * size * size > 1, jnp.maximum(curvature * reach * reach, 1), 1)

    def _slack(self, values: Array) -> Array:
        return jnp.where(self.present, self.limit - _by_side(values), 0)

    def _net(self, s: Array) -> Array:
        return s[:2] - jnp.where(self.pairs[2:], s[2:], 0) if self.is_elastic else s

    def _centred(self, x: Array, w: Array, product: Array, z: Array, room: Array) -> Interior:
        """The point with every product equal. Of an elastic side's z and room, the smaller decides the other."""
        if self.is_elastic:
            penalty = self.problem.data.penalty
            z, room = jnp.minimum(z, penalty / 2), jnp.minimum(room, penalty / 2)
            z = jnp.concatenate([jnp.where(room < z, penalty - room, z), jnp.where(room < z, room, penalty - z)])
        s, z = jnp.where(self.pairs, product / z, 1), jnp.where(self.pairs, z, 0)
        return Interior(x, jnp.where(self.equal, w, 0), s, z)


def retract(v: Array, kappa: Array) -> tuple[Array, Array]:
    """The positive s and z, shaped like v, with z - s = v and s z = kappa."""
    larger = (jnp.abs(v) + jnp.hypot(v, 2 * jnp.sqrt(kappa))) / 2
    # As a difference, the smaller would cancel.
    smaller = kappa / larger
    return jnp.where(v > 0, smaller, larger), jnp.where(v > 0, larger, smaller)


def _by_side(values: Array) -> Array:
    return jnp.array([[1], [-1]], values.dtype) * values
