"""The contacts of two shapes at the time in a step when they meet, if they keep their velocities.

native/src/collision/sweep.hpp and contact/detector.cpp are the same in C++, and give the reasons.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from robodiff import collision
from robodiff._common.arrays import Array, choose
from robodiff._common.thresholds import Threshold
from robodiff._common.vectors import dot
from robodiff.collision.internal import Pair, contacts_of_pair, gap_along, separate, size_of

# An overlap of this share of the smaller shape's size, or of this many roundings of the lengths at hand, is a graze.
_SLOP, _SLOP_ROUNDINGS = 1e-5, 4
# A pair is swept if its wall would be reached within this many steps, which allows for some acceleration.
_LOOK_AHEAD = 2
_MOST_ITERATIONS = 24
_CONVERGED = Threshold(1e-3, 0.5)  # of the slop
_SAME_NORMAL = Threshold(1e-12, 1e-6)  # one less the cosine, within which a face's normal has not turned

# From the closest points of a's core and b's, to how far the second moves against the first in the step.
Motion = Callable[[Array, Array], Array]


class Swept(NamedTuple):
    contacts: collision.Contacts  # where b is after its shift
    shift: Array  # (3,)
    is_curved_hit: Array


class _Plan(NamedTuple):
    path: Array
    share: Array  # of it, by which b is shifted
    hits: Array
    is_curved_hit: Array


class _Place(NamedTuple):
    share: Array  # of the path
    room: Array  # the gap there, with the slop
    normal: Array
    is_flat: Array


def swept_contacts(pair: Pair, motion: Motion | None, up: Array, remoteness: Array, margin: Array) -> Swept:
    """In the frame of a. `up` is against gravity, or zero, and `remoteness` the pair's distance from the origin.

    The two meet at the distance `margin`, which the contacts' distances still include.
    """
    sizes, rounding = jnp.stack([size_of(pair.a), size_of(pair.b)]), jnp.finfo(up.dtype).eps
    slop = _SLOP * sizes.min() + _SLOP_ROUNDINGS * rounding * (sizes.max() + lax.stop_gradient(remoteness))

    # In a loop, so that the search for contacts is compiled once. The first look plans the shift. Each later one takes
    # a Newton step on the time of a hit, which doubles the order to which its derivatives are right.
    def look(plan: _Plan, is_first: Array) -> tuple[_Plan, Swept]:
        shift = plan.share * plan.path
        found = contacts_of_pair(pair._replace(position=pair.position + shift))
        deepest = jnp.arange(len(found.valid)) == jnp.argmin(jnp.where(found.valid, found.distance, jnp.inf))
        gap, middle = jnp.where(deepest, found.distance, 0).sum(), jnp.where(deepest[:, None], found.position, 0).sum(0)
        apart, gap = gap, gap - margin
        first = _Plan(lax.stop_gradient(_nudge(pair, apart, found.normal, up, slop)), zero + 1, no, no)
        if motion is not None:
            cores = (
                middle + side * (r + apart / 2) * found.normal for side, r in zip((-1, 1), pair.radii, strict=True)
            )
            path = motion(*cores)
            is_swept = is_first & (gap > -slop) & (gap + slop + _LOOK_AHEAD * dot(found.normal, path) < 0)
            first = choose(is_swept, _plan(pair, path, slop, lax.stop_gradient(margin), is_swept), first)
        step = jnp.where(plan.hits, (gap + slop) / jnp.where(plan.hits, dot(found.normal, plan.path), 1), 0)
        return choose(is_first, first, plan._replace(share=plan.share - step)), Swept(found, shift, plan.is_curved_hit)

    zero, no, looks = 0 * slop, slop < 0, 2 if motion is None else 3 if pair.b.radius is None else 4
    _, seen = lax.scan(look, _Plan(0 * up, zero, no, no), jnp.arange(looks) == 0)
    return jax.tree.map(lambda array: array[-1], seen)


def _nudge(pair: Pair, gap: Array, normal: Array, up: Array, slop: Array) -> Array:
    """At rest against a flush joint, two edges touch. A little farther in, their normal is the level one."""
    is_level = jnp.any(up != 0) & (abs(gap_along(pair, jnp.stack([up, -up]))).min() <= slop)
    rests = is_level & (abs(gap) < slop) & (sum(pair.radii) == 0) & (abs(dot(normal, up)) < 0.5)
    return jnp.where(rests, -4 * slop * normal, 0)


def _place(pair: Pair, path: Array, slop: Array, share: Array) -> _Place:
    gap, normal, is_flat = separate(pair._replace(position=pair.position + share * path))
    return _Place(share, gap - sum(pair.radii) + slop, normal, is_flat)


def _plan(pair: Pair, path: Array, slop: Array, margin: Array, is_swept: Array) -> _Plan:
    start, end, hits = _search(*lax.stop_gradient((pair, path)), slop, margin, is_swept)
    stays = start.is_flat & (dot(start.normal, end.normal) >= 1 - _SAME_NORMAL.of(path))
    return _Plan(path, jnp.where(stays, 0, end.share), hits & ~stays, hits & ~stays & ~end.is_flat)


def _search(pair: Pair, path: Array, slop: Array, margin: Array, is_swept: Array) -> tuple[_Place, _Place, Array]:
    """Newton's method finds the first hit. If there is none, bisection finds a wall that is clear of the whole path."""

    def iterate(state: Any) -> Any:
        count, _, share, step, start, _, _ = state
        now = _place(pair, path, slop - margin, share)
        slope = dot(now.normal, path)
        at_start, at_end = now.room - share * slope, now.room + (1 - share) * slope
        is_bisecting, closes = step > 0, (at_end < 0) & (slope < 0)
        hits = ~is_bisecting & closes & ((now.room <= _CONVERGED.of(path) * slop) | (count == _MOST_ITERATIONS))
        is_done = hits | (count == 2 * _MOST_ITERATIONS) | (is_bisecting & (jnp.minimum(at_start, at_end) >= 0))
        advanced = jnp.where(closes, share - now.room / jnp.where(closes, slope, 1), 1)
        share = jnp.where(is_bisecting, share + jnp.where((slope > 0) | (share == 1), -step, step), advanced)
        step = jnp.where(is_bisecting, step / 2, jnp.where(closes, 0, 0.5))
        return count + 1, is_done, share, step, choose(count == 0, now, start), now, hits

    zero, no = 0 * slop, slop < 0
    nowhere = _Place(zero, zero, 0 * path, no)
    return lax.while_loop(lambda state: ~state[1], iterate, (0, ~is_swept, zero, zero, nowhere, nowhere, no))[4:]
