"""Solves a step's QP, once or until friction obeys Coulomb's law.

A single QP makes a contact that slips at speed s also separate at mu s, and is right only along its pyramid's edges. So
the next QP lets each contact close by that much more (De Saxce and Feng, "The bipotential method"), and turns an edge
of each pyramid to where the friction should point. At a fixed point, both faults are gone.

Derivatives pass through the iterations. Where more points touch than are needed, as under a box that slides and spins,
there is a whole family of fixed points, and the implicit function theorem does not apply.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive

from robodiff import qp
from robodiff.arrays import Array, all_in_batch
from robodiff.contact.joints import Core, Rows
from robodiff.contact.models import Stepper
from robodiff.contact.results import Status
from robodiff.contact.rows import Cones, contact_rows, facing, pyramid_edges
from robodiff.vectors import clip, dot, length, rotate_back

# A contact gives way at this multiple of the other impulses, so that bodies which are wedged still have a solution.
_STRENGTH = 1e4
# m/s. The tolerance is a share of this plus the largest change of speed that a contact's push makes in the step.
_LEAST_KICK = 1e-2
# A first guess can be right while its derivative is not.
_LEAST_SLIDING_ITERATIONS = 3


class Outcome(NamedTuple):
    velocity: Array  # (nv,)
    impulses: Array  # (K, 3), in each contact's frame
    status: Array


class _Guess(NamedTuple):
    lift: Array  # (K,), mu times the speed of slip
    heading: Array  # (K, 2), of the friction force, in m/s
    hold: Array  # (K,), the weight of the last force in the next heading
    side: Array  # (K,), to which the heading last turned


def solve_free(stepper: Stepper, core: Core, nv: int, kappa: Array | None) -> Outcome:
    """For a scene in which nothing can collide."""
    solution = _solve(stepper, core, core.rows, kappa)
    return Outcome(solution.x[:nv], jnp.zeros((0, 3), core.q.dtype), _status(solution, False))


def solve_contacts(stepper: Stepper, core: Core, cones: Cones, velocity: Array, kappa: Array | None) -> Outcome:
    """`velocity` is what the bodies would keep if nothing pushed."""
    nv, mu = len(velocity), cones.friction
    inertia, diagonal = core.Q[:nv, :nv], jnp.diagonal(core.Q)[:nv]
    penalty = _STRENGTH * lax.stop_gradient(abs(core.q).max() + diagonal.max())

    def solve(guess: _Guess) -> Outcome:
        edges = pyramid_edges(cones, facing(guess.heading), stepper.directions)
        rows = contact_rows(cones, edges, guess.lift, len(core.q), penalty)
        solution = _solve(stepper, core, [rows, *core.rows], kappa)
        pushes = -solution.z[: len(rows.lower)].reshape(edges.shape[:2])
        gave_way = jnp.any(solution.shift[: len(rows.lower)] != 0) & (not stepper.smooth_motion)
        return Outcome(solution.x[:nv], rotate_back(edges, pushes), _status(solution, gave_way))

    # The diagonal stands in for the inertia, in guesses that only decide how soon the iteration ends.
    drift = velocity - (core.q[:nv] + dot(inertia, velocity)) / diagonal
    first = _Guess(
        mu * length(cones.velocities(velocity)[:, :2]),
        -cones.velocities(drift)[:, :2],
        jnp.ones_like(mu),
        jnp.zeros_like(mu),
    )
    if not stepper.coulomb:
        solve_once = solve if stepper.backend == "jax" else jax.checkpoint(solve, prevent_cse=False, policy=_is_solver)
        return solve_once(first._replace(lift=jnp.zeros_like(mu), heading=first.heading * stepper._turns_pyramids))
    mobility = dot(cones.jacobians[:, 0] ** 2 + cones.jacobians[:, 1] ** 2, 0.5 / diagonal)

    def iterate(guess: _Guess, index: Array) -> tuple[_Guess, Outcome, Array]:
        outcome = solve(guess)
        velocities, kicks = cones.velocities(outcome.velocity), mobility[:, None] * outcome.impulses
        slip, first_edge = velocities[:, :2], facing(guess.heading)
        lift, allowed = (
            mu * length(slip),
            stepper.tol * (_LEAST_KICK + jnp.minimum(kicks[:, 2].max(), stepper._largest_kick)),
        )
        matters = cones.valid & ((kicks[:, 2] > 1e-3 * allowed) | (velocities[:, 2] + cones.closing < -allowed))
        error = length(mu[:, None] * slip + guess.lift[:, None] * first_edge)
        settled = (error <= allowed) & ((index + 1 >= _LEAST_SLIDING_ITERATIONS) | (lift <= allowed))
        done = jnp.all(settled | ~matters) | (outcome.status > Status.MAX_ITER)

        # The slip turns the force, which holds it back. The hold is loosened while the turn keeps to one side.
        side = jnp.sign(lax.stop_gradient(first_edge[:, 0] * slip[:, 1] - first_edge[:, 1] * slip[:, 0]))
        hold = jnp.clip(guess.hold * 2 ** (-side * guess.side), 0.02, 2)
        # Less lift means more push, more friction and so less slip again: for a free body, 1 + mu^2 times the change
        # in all. Going that far is safe only once, because a body that is held does not answer so.
        lift += jnp.where(index == 0, clip(mu, 0, 1) ** 2, 0) * (lift - guess.lift)
        return _Guess(jnp.where(lift < 0, 0, lift), hold[:, None] * kicks[:, :2] - slip, hold, side), outcome, done

    @jax.checkpoint
    def go_on(carry: tuple[_Guess, Outcome, Array], index: Array) -> tuple[tuple[_Guess, Outcome, Array], None]:
        def advance() -> tuple[_Guess, Outcome, Array]:
            return jax.tree.map(lambda old, new: jnp.where(carry[2], old, new), carry, iterate(carry[0], index))

        return lax.cond(all_in_batch(carry[2]), lambda: carry, advance), None

    nothing = Outcome(velocity, jnp.zeros((len(mu), 3), mu.dtype), jnp.int32(0))
    (_, outcome, done), _ = lax.scan(go_on, (first, nothing, jnp.array(False)), jnp.arange(stepper.max_iter))
    return outcome._replace(status=jnp.where(done, outcome.status, jnp.maximum(outcome.status, Status.MAX_ITER)))


def _is_solver(primitive: Primitive, *_: object, **__: object) -> bool:
    """A gradient keeps the QP's solution and builds its rows again, which is quicker than storing them.

    With backend="jax" the solver is a loop, whose result a policy cannot keep.
    """
    return primitive.name in ("by_platform", "ffi_call")


def _solve(stepper: Stepper, core: Core, rows: list[Rows], kappa: Array | None) -> qp.Solution:
    problem, recover = qp.Problem(core.Q, core.q), None
    if rows:
        G, lower, upper, penalty = map(jnp.concatenate, zip(*rows, strict=True))
        problem, recover = qp.Problem(core.Q, core.q, G=G, h=upper, h_lower=lower), qp.Elastic(penalty)
    if kappa is None or not stepper.smooth_motion:
        return qp.solve(problem, kappa=0.0 if kappa is None else kappa, recover=recover, backend=stepper.backend)
    return qp.relax(problem, qp.solve(problem, recover=recover, backend=stepper.backend), kappa, stepper.backend)


def _status(solution: qp.Solution, gave_way: Array) -> Array:
    """Joints that slip against their friction give way too, but that is no recovery."""
    is_named = (solution.status == qp.Status.NON_CONVEX) | (solution.status == qp.Status.INVALID_DATA)
    failure = jnp.where(is_named, solution.status, Status.MAX_ITER)
    return jnp.where(solution.status <= qp.Status.RECOVERED, gave_way, failure).astype(jnp.int32)
