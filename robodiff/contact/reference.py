"""The JAX back end: steps in plain JAX, for accelerators and for derivatives of higher order.

native/src/contact/engine.cpp is the same in C++.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from robodiff import rigid
from robodiff._common.arrays import Array, choose, max_norm
from robodiff._common.vectors import dot
from robodiff.contact import solver
from robodiff.contact.assembly import Assembly, assemble
from robodiff.contact.detection import missed_any
from robodiff.contact.equation import Equation, Point
from robodiff.contact.geometry import has_curved_pairs
from robodiff.contact.models import Quasistatic, Stepper
from robodiff.contact.outside import Outside
from robodiff.contact.results import Forces, Path, Status
from robodiff.contact.scene import Scene

_UNNOTICED_SPEED = 1e-4  # m/s, at which a contact that was left out may sink
# m or rad. A quasistatic step this long is held back only by the trace of resistance that a saturated servo keeps.
_RUNAWAY = 1e3

# The solution that the positions move at, and the one that the step ends at. They differ after an impact.
Solutions = tuple[Point, Point]
# One for each row, and one for each cone.
Flags = tuple[Array, Array]


def roll_out(
    stepper: Stepper,
    checkpoint: bool,
    outside: Outside,
    scene: Scene,
    qpos: Array,
    qvel: Array,
    controls: Array,
    dt: Array,
    kappa: Array | None,
) -> Path:
    """All arrays must have one floating type. The activations follow qvel, and the outside inputs the controls."""

    def advance(state: tuple[Array, Array], control: Array) -> tuple[tuple[Array, Array], Path]:
        path = _step(stepper, outside, scene, *state, control, dt, kappa)
        return (path.qpos, path.qvel), path

    return lax.scan(jax.checkpoint(advance) if checkpoint else advance, (qpos, qvel), controls)[1]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _step(
    stepper: Stepper, outside: Outside, scene: Scene, qpos: Array, qvel: Array, control: Array, dt: Array, kappa: Array
) -> Path:
    assembly = assemble(stepper, scene, qpos, qvel, control, dt, outside)
    mobility, points = solver.mobilities(assembly.equation), assembly.points
    may_bounce = scene.pair_restitution is not None
    stages, solutions, status = _solve_exactly(
        stepper, assembly, mobility, may_bounce or has_curved_pairs(scene.structure)
    )
    # An inelastic impact can take two steps instead, but a bounce is lost without its second solve.
    equations, outcomes = jax.tree.map(lambda array: array[: 1 + may_bounce], stages)
    if kappa is not None and stepper.smooth_motion:
        solutions, is_solved = _relaxed(stepper, equations, outcomes, solutions, kappa)
        status = jnp.where(is_solved, status, Status.MAX_ITER)
    elif kappa is not None:
        if stepper.smooth_geometry:
            turned = assemble(stepper, scene, qpos, qvel, control, dt, outside, stepper.smooth_geometry * kappa)
            # Each solve keeps its own offsets, and takes on the change that the normals make.
            equations = jax.tree.map(_changed_as, equations, assembly.equation, turned.equation)
        solutions = _smoothed(stepper, equations, outcomes, solutions, kappa)

    travel = lax.stop_gradient(dt * solutions[0].velocity)
    missed = missed_any(*lax.stop_gradient((scene, assembly.frames)), assembly.left_out, travel, dt * _UNNOTICED_SPEED)
    status = jnp.where(missed, Status.CONTACT_OVERFLOW, status)
    if isinstance(stepper, Quasistatic):
        driven = scene.structure.servo_dofs
        status = jnp.where(max_norm(travel[driven]) > _RUNAWAY, Status.NO_EQUILIBRIUM, status)
    status = jnp.where(jnp.isfinite(mobility.velocity).all() & (dt > 0), status, Status.NON_CONVEX)
    equation = assembly.equation
    rows, cones = equation.rows, equation.cones
    numbers = equation.inertia, equation.impulse, rows.offset, rows.jacobian, cones.offset, points.friction
    status = jnp.where(jnp.isfinite(sum(array.sum() for array in numbers)), status, Status.INVALID_DATA)

    has_solution = (status <= Status.MAX_ITER) | (status == Status.CONTACT_OVERFLOW)
    moved, ended = jax.tree.map(
        lambda array: jnp.where(has_solution, array, jnp.where(status == Status.INVALID_DATA, jnp.nan, 0)), solutions
    )
    geoms = jnp.where(points.valid[:, None], points.geoms, -1)
    forces = Forces(geoms, points.position, points.distance, assembly.impulses(ended) / dt)
    qvel = jnp.concatenate([ended.velocity, assembly.act])
    return Path(rigid.integrate(scene, qpos, moved.velocity, dt), qvel, status.astype(jnp.int32), forces)


def _changed_as(own: Array, before: Array, after: Array) -> Array:
    if not jnp.issubdtype(own.dtype, jnp.floating):
        return own
    is_finite = jnp.isfinite(before)
    return own + (jnp.where(is_finite, after, 0) - jnp.where(is_finite, before, 0))


def _eased(equation: Equation, rows: Array, cones: Array) -> Equation:
    """These overlaps are only kept from growing, and these equalities are springs."""
    own = equation.rows
    offset, softness = choose(rows, (own.eased_offset, own.eased_softness), (own.offset, own.softness))
    cones = equation.cones._replace(offset=jnp.where(cones, 0, equation.cones.offset))
    return equation._replace(rows=own._replace(offset=offset, softness=softness), cones=cones)


def _completing(assembly: Assembly, hits: Array) -> Equation:
    """The equation in which these contacts end their impacts."""
    rows, cones = assembly.equation.rows, assembly.equation.cones
    offsets = jax.tree.map(
        jnp.where, assembly.of_contacts(hits), assembly.of_contacts(assembly.completing), (rows.offset, cones.offset)
    )
    return assembly.equation._replace(rows=rows._replace(offset=offsets[0]), cones=cones._replace(offset=offsets[1]))


def _solve_exactly(
    stepper: Stepper, assembly: Assembly, mobility: Point, has_impacts: bool
) -> tuple[tuple[Equation, solver.Outcome], Solutions, Array]:
    """Each solve's equation and outcome along a leading axis, both solutions, and the status.

    A bounce ends within its step. So does an impact on a curved surface, so that all of it acts along the normal of its
    time. That takes a second solve.
    """
    points, velocity = assembly.points, lax.stop_gradient(assembly.expected_velocity)
    may_hit = (points.is_curved_hit & (points.distance > 0)) | assembly.bounces

    def stage(start: tuple[Array, Flags, Point], _: None) -> Any:
        equation = _completing(assembly, start[0])
        eased, outcome, is_wedged = _solve_unwedged(stepper, lax.stop_gradient(equation), mobility, *start[1:])
        equation = _eased(equation, *eased)
        solution = solver.differentiable(equation, outcome, None)
        status = jnp.where(outcome.is_solved, jnp.where(is_wedged, Status.RECOVERED, Status.SOLVED), Status.MAX_ITER)
        hits = may_hit & (dot(assembly.impulses(outcome.root), points.normal) > 0)
        return (hits, eased, outcome.root), ((equation, outcome), solution, status)

    none = jnp.zeros_like(may_hit)
    start = (
        none,
        assembly.of_contacts(none),
        Point(velocity, jnp.zeros_like(mobility.rows), jnp.zeros_like(mobility.cones)),
    )
    count = 2 if has_impacts and not isinstance(stepper, Quasistatic) else 1
    _, (stages, solutions, statuses) = lax.scan(stage, start, length=count)
    return stages, _first_and_last(solutions), statuses.max()


def _first_and_last(points: Point) -> Solutions:
    return jax.tree.map(operator.itemgetter(0), points), jax.tree.map(operator.itemgetter(-1), points)


def _solve_unwedged(
    stepper: Stepper, equation: Equation, mobility: Point, eased: Flags, guess: Point
) -> tuple[Flags, solver.Outcome, Array]:
    """Overlaps that cannot all shrink, and equalities that cannot hold, join the constraints that are eased."""
    rows = equation.rows
    may_ease = ((rows.offset < 0) | (rows.eased_softness > 0)) & (rows.softness == 0), equation.cones.offset < 0

    def solve(eased: Flags) -> solver.Outcome:
        return solver.solve(stepper.tol, stepper.max_iter, _eased(equation, *eased), mobility, guess, None)

    def attempt(state: Any) -> Any:
        count, _, eased, _ = state
        outcome = solve(eased)
        gave_way = outcome.gave_way.rows, outcome.gave_way.cones.any(axis=1)
        # If none stands out, all are eased.
        suspects = jax.tree.map(lambda old, own: ~old & own & ~outcome.is_solved, eased, may_ease)
        stands_out = jnp.any(suspects[0] & gave_way[0]) | jnp.any(suspects[1] & gave_way[1])
        more = jax.tree.map(lambda old, own, gave: old | (own & (gave | ~stands_out)), eased, suspects, gave_way)
        return count + 1, jnp.any(more[0] != eased[0]) | jnp.any(more[1] != eased[1]), more, outcome

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, eased))
    count, _, eased, outcome = lax.while_loop(lambda state: state[1], attempt, (0, True, eased, blank))
    return eased, outcome, count > 1


def _relaxed(
    stepper: Stepper, equations: Equation, exact: solver.Outcome, solutions: Solutions, kappa: Array
) -> tuple[Solutions, Array]:
    """The solutions under the barrier. If kappa is zero, or bodies are too wedged to have any, the exact ones."""
    positive = jnp.where(kappa > 0, kappa, 1)

    def relax(stage: tuple[Equation, solver.Outcome]) -> tuple[Point, Array]:
        equation, start = stage
        outcome = solver.solve(stepper.tol, stepper.max_iter, equation, start.scaling.mobility, start.root, positive)
        return solver.differentiable(equation, outcome, positive), outcome.is_solved

    relaxed, are_solved = lax.map(relax, (equations, exact))
    return choose(are_solved.all() & (kappa > 0), _first_and_last(relaxed), solutions), are_solved.all() | (kappa <= 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _smoothed(stepper: Stepper, equations: Equation, exact: solver.Outcome, solutions: Solutions, kappa: Array) -> Any:
    """The solutions, with the derivatives of the relaxed one. That is only sought if they are needed."""
    return solutions


@_smoothed.defjvp
def _smoothed_jvp(stepper: Stepper, primals: Any, tangents: Any) -> tuple[Solutions, Solutions]:
    equations, exact, solutions, kappa = primals

    def relaxed(equations: Equation, solutions: Solutions) -> Solutions:
        return _relaxed(stepper, equations, exact, solutions, kappa)[0]

    return _smoothed(stepper, *primals), jax.jvp(relaxed, (equations, solutions), (tangents[0], tangents[2]))[1]
