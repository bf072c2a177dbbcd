"""Checks a rollout's derivatives in everything. Its arguments are a scene, a state, controls, dt and keywords."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from robodiff import contact


def direction(rng, arguments):
    """Inertias stay symmetric, and equal rest lengths equal. A damping of zero stays, since its sign makes a kink."""
    scene, *rest = jax.tree.map(
        lambda x: np.where(np.isfinite(x), 0.1 * rng.normal(size=np.shape(x)) * (abs(x) + 0.01), 0), arguments
    )
    changes = {"body_inertia": 0.01 * (scene.body_inertia + scene.body_inertia.mT)}
    if scene.tendon_lengthspring is not None:
        changes["tendon_lengthspring"] = scene.tendon_lengthspring[:, [0, 0]]
        for name in ("actuator_kp", "actuator_kv", "actuator_gain_slopes", "tendon_damping"):
            changes[name] = getattr(scene, name) * (getattr(arguments[0], name) != 0)
    return dataclasses.replace(scene, **changes), *rest


def outputs(model, arguments, kappa=0.0):
    path = contact.rollout(*arguments[:4], model, kappa, **arguments[4])
    moment = jnp.cross(path.forces.position, path.forces.force) + path.forces.distance[..., None] * path.forces.force
    velocities = path.qvel if path.act is None else jnp.hstack([path.qvel, path.act])
    return path.qpos, velocities, 1e-2 * path.forces.force.sum(axis=1), moment.sum(axis=1), path.status


@functools.partial(jax.jit, static_argnums=0)
def _with_tangents(model, arguments, change, kappa):
    return jax.jvp(lambda arguments: outputs(model, arguments, kappa), (arguments,), (change,))


def assert_back_ends_agree(model, arguments):
    """In values, and in exact and smoothed derivatives."""
    change = direction(np.random.default_rng(0), arguments)
    for kappa in (0.0, 1e-5):
        # With room for every point, so that the barrier has the same ones.
        models = (dataclasses.replace(model, backend=own, max_contacts=40) for own in ("native", "jax"))
        (ours, our_change), (theirs, their_change) = (_with_tangents(own, arguments, change, kappa) for own in models)
        assert not ours[-1].any() and not theirs[-1].any()
        for a, b in zip(ours[:-1], theirs[:-1], strict=True):
            assert_allclose(a, b, atol=1e-6)
        for a, b in zip(our_change[:-1], their_change[:-1], strict=True):
            assert_allclose(a, b, atol=(1e-2 if kappa else 1e-4) * abs(b).max())


def assert_matches_differences(model, arguments, least_used):
    """Leaf by leaf and in both modes. More than `least_used` leaves must matter."""
    rng, kappa = np.random.default_rng(1), np.float64(1e-5 * model.smooth_motion)
    leaves, tree = jax.tree.flatten((arguments, kappa))
    changes = jax.tree.leaves((direction(rng, arguments), kappa))
    found = outputs(model, arguments, kappa)
    assert not found[-1].any()
    weights = [rng.normal(size=array.shape) for array in found[:-1]]

    def total(amounts):
        moved = jax.tree.unflatten(tree, [x + t * dx for x, t, dx in zip(leaves, amounts, changes, strict=True)])
        return sum((weight * array).sum() for weight, array in zip(weights, outputs(model, *moved), strict=False))

    zero, steps = np.zeros(len(leaves)), 1e-5 * np.eye(len(leaves))
    expected = (jax.jit(jax.vmap(total))(np.r_[steps, -steps]).reshape(2, -1).T @ np.array([1, -1])) / 2e-5
    forward, backward = jax.jit(jax.jacfwd(total))(zero), jax.jit(jax.grad(total))(zero)
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path((arguments, kappa))]
    wrong = ~np.isclose(forward, expected, rtol=1e-3, atol=1e-5)
    assert not wrong.any(), [(names[k], float(forward[k]), float(expected[k])) for k in np.flatnonzero(wrong)]
    assert np.count_nonzero(abs(expected) > 1e-5) > least_used
    assert_allclose(backward, forward, rtol=1e-6, atol=1e-7)
