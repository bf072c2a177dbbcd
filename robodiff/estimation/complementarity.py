"""The fit of Landry, Manchester and Pavone, "A Differentiable Augmented Lagrangian Method for Bilevel Nonlinear
Optimization", equations 21 and 22.

For each sample, a nonlinear program finds the least contact impulses that explain the measured change of velocity and
obey Coulomb's law as complementarity conditions. With a wrong coefficient it is infeasible, and what is left of the
equations of motion is the upper problem's residual. A sample is a parabola through one window.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from robodiff import bilevel, contact
from robodiff._common.arrays import Array
from robodiff.contact.internal import assemble, pyramid_edges
from robodiff.estimation.parameters import Parameter, with_values
from robodiff.estimation.signals import fit_polynomials, moved, robust_size, unrolled
from robodiff.estimation.uncertainty import standard_errors
from robodiff.estimation.windows import Simulator, Windows

_STUCK = 0.01  # m/s; a measured slip below this is noise
_LOWER_ITERATIONS, _UPPER_EVALUATIONS = 25, 50
_FIRST_IMPULSE = 0.3  # at each closed contact, of the weight's: about a quarter, as under a box
_OUTLIER = 0.01  # of the needed impulse. A larger residual counts linearly.
_SETTLED = 1e-5  # the relative step that ends the upper problem
# Floors that keep a sample with no contact, no impulse or no residual from dividing by zero.
_LEAST_JACOBIAN, _LEAST_IMPULSE, _LEAST_SCALE = 1e-9, 1e-12, 1e-9


class Sample(NamedTuple):
    """One step with K contacts, in units of about the weight's impulse."""

    needed: Array  # (nv,), the impulse that the contacts must give
    normals: Array  # (K, nv), what a unit of each normal impulse gives
    tangents: Array  # (K, 4, nv), and a unit along each friction direction
    slips: Array  # (K, 4), the direction of slip along those; zero for a contact that sticks
    apart: Array  # (K,), one if the contact is open
    friction: Array  # (K,), what the parameters do not give
    uses: Array  # (K, p), one where a parameter is the contact's coefficient


def imbalance(x: Array, sample: Sample) -> Array:
    normal, friction, _ = _parts(x)
    return normal @ sample.normals + jnp.tensordot(friction, sample.tangents, 2) - sample.needed


def _parts(x: Array) -> tuple[Array, Array, Array]:
    """The normal impulses (K,), the friction impulses (K, 4) and the speeds of slip (K,)."""
    table = x.reshape(-1, 6)
    return table[:, 0], table[:, 1:5], table[:, 5]


def _gaps(x: Array, sample: Sample) -> tuple[Array, Array]:
    normal, friction, speed = _parts(x)
    return speed[:, None] + sample.slips, sample.friction * normal - friction.sum(axis=1)


def _equalities(x: Array, sample: Sample) -> Array:
    (normal, friction, speed), (lag, cone_slack) = _parts(x), _gaps(x, sample)
    return jnp.concatenate(
        [imbalance(x, sample), sample.apart * normal, (lag * friction).sum(axis=1), cone_slack * speed]
    )


_LOWER = bilevel.Program(
    lambda x, _: jnp.sum(x.reshape(-1, 6)[:, :5] ** 2),
    _equalities,
    lambda x, sample: -jnp.concatenate([x, *map(jnp.ravel, _gaps(x, sample))]),
)


def make_samples(simulator: Simulator, windows: Windows, noise: np.ndarray, reach: float) -> Sample:
    """With a leading axis. Windows that no parabola fits, as at an impact, are left out."""
    scene, dt, middle = simulator.scene, simulator.dt, np.nanmax(windows.times, axis=1, keepdims=True) / 2
    nearest, every = np.nanargmin(abs(windows.times - middle), axis=1), np.arange(len(middle))
    tracks = unrolled(scene, np.concatenate(windows.measured)).reshape(*windows.times.shape, -1)
    parabola, misfit = fit_polynomials(windows.times - middle, tracks - tracks[every, nearest][:, None], noise, 2)
    roughness = np.sqrt(np.nanmean((misfit / noise) ** 2, axis=1)).max(axis=1)
    kept = roughness <= max(2, np.median(roughness))
    qpos = moved(scene, windows.measured[every, nearest], parabola[..., 0])
    before, after = (parabola[..., 1] + side * dt * parabola[..., 2] for side in (-1, 1))
    control = windows.controls[every, (middle[:, 0] // dt).astype(int)]
    samples = _samples(simulator.parameters, scene, dt, reach, qpos[kept], before[kept], after[kept], control[kept])
    # The contacts that are closed come first, and those that never are can go.
    order = np.argsort(samples.apart, axis=1, kind="stable")[:, : max(1, int(np.sum(samples.apart == 0, axis=1).max()))]
    return Sample(
        np.asarray(samples.needed), *(np.asarray(array)[np.arange(len(order))[:, None], order] for array in samples[1:])
    )


@functools.partial(jax.jit, static_argnums=0)
def _samples(
    parameters: tuple[Parameter, ...], scene: contact.Scene, dt: float, reach: float, *states: Array
) -> Sample:
    names = scene.structure.geom_names
    pairs = np.sort([[names.index(name) for name in parameter.key] for parameter in parameters])
    unfitted = with_values(scene, parameters, np.zeros(len(parameters)))

    def one(qpos: Array, before: Array, after: Array, control: Array) -> Sample:
        assembly = assemble(contact.Dynamic(), unfitted, qpos, before, control, dt)
        points, cones, (inertia, impulse) = assembly.points, assembly.equation.cones, assembly.equation.without_limits()
        slip = (cones.jacobian @ after)[:, :2]
        directions = pyramid_edges(jnp.ones_like(cones.friction), slip, 4)[..., :2]
        slips = jnp.where(jnp.linalg.norm(slip, axis=1, keepdims=True) > _STUCK, jnp.array([-1.0, 0, 1, 0]), 0)
        whiten = jax.lax.rsqrt(jnp.diagonal(inertia))
        needed, jacobians = whiten * (inertia @ after - impulse), cones.jacobian * whiten
        is_open = ~points.valid | (points.distance > reach)
        unit = jnp.max(jnp.where(is_open, _LEAST_JACOBIAN, jnp.linalg.norm(jacobians[:, 2], axis=1)))
        uses = jnp.all(jnp.sort(points.geoms)[:, None] == pairs, axis=-1)
        rows = jacobians[:, 2] / unit, directions @ jacobians[:, :2] / unit
        return Sample(
            needed / (jnp.linalg.norm(needed) + _LEAST_IMPULSE), *rows, slips, 1.0 * is_open, cones.friction, 1.0 * uses
        )

    return jax.vmap(one)(*states)


@jax.jit
def _linearize(samples: Sample, values: Array) -> tuple[Array, Array]:
    def residual(sample: Sample, values: Array) -> tuple[Array, Array]:
        sample = sample._replace(friction=sample.friction + sample.uses @ values)
        start = jnp.zeros((len(sample.apart), 6)).at[:, 0].set(_FIRST_IMPULSE * (1 - sample.apart))
        start = start.at[:, 5].set(sample.slips[:, 2])
        solution = bilevel.solve(_LOWER, start.ravel(), sample, derivatives="unrolled", max_iter=_LOWER_ITERATIONS)
        return (imbalance(solution.x, sample),) * 2

    return jax.vmap(jax.jacfwd(residual, 1, has_aux=True), (0, None))(samples, values)


def fit_by_complementarity(
    samples: Sample, values: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The values, their standard errors and whether they converged. Those with equal `bounds` stay as they are."""
    free = bounds[0] < bounds[1]

    @functools.lru_cache(maxsize=1)
    def evaluate(point: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        full = values.copy()
        full[free] = point
        jacobian, residuals = map(np.nan_to_num, jax.device_get(_linearize(samples, full)))
        return residuals, jacobian[..., free]

    result = optimize.least_squares(
        lambda point: evaluate(tuple(point))[0].ravel(),
        values[free],
        lambda point: evaluate(tuple(point))[1].reshape(-1, free.sum()),
        bounds[:, free],
        loss="soft_l1",
        f_scale=_OUTLIER,
        xtol=_SETTLED,
        max_nfev=_UPPER_EVALUATIONS,
    )
    (residuals, jacobian), fitted, errors = evaluate(tuple(result.x)), values.copy(), np.zeros(len(values))
    scale = robust_size(np.linalg.norm(residuals, axis=1), 0) + _LEAST_SCALE
    information, scores = jacobian.mT @ jacobian / scale**2, (jacobian.mT @ residuals[..., None])[..., 0] / scale**2
    fitted[free], errors[free] = result.x, standard_errors(information, scores, np.arange(len(scores)))
    return fitted, errors, result.success
