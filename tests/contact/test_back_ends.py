"""The kernels beside plain JAX and central differences."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff import contact
from tests.contact.scenes import busy_inputs

MODELS = {"coulomb": contact.Dynamic(), "convex": contact.Dynamic(coulomb=False), "quasistatic": contact.Quasistatic()}


def direction(rng, tree):
    return jax.tree.map(
        lambda x: np.where(np.isfinite(x), 0.1 * rng.normal(size=np.shape(x)) * (abs(x) + 0.01), 0), tree
    )


def admissible(change):
    """Inertias stay symmetric, and axes keep their length."""
    inertia, turn = change[0].body_inertia, np.cross(change[0].jnt_axis, busy_inputs()[0].jnt_axis)
    return dataclasses.replace(change[0], body_inertia=0.01 * (inertia + inertia.mT), jnt_axis=turn), *change[1:]


def outputs(model, arguments, kappa=0.0):
    path = contact.rollout(*arguments, model, kappa)
    moment = jnp.cross(path.forces.position, path.forces.force) + path.forces.distance[..., None] * path.forces.force
    return path.qpos, path.qvel, 1e-2 * path.forces.force.sum(axis=1), moment.sum(axis=1), path.status


@functools.partial(jax.jit, static_argnums=0)
def with_tangents(model, arguments, change, kappa):
    return jax.jvp(lambda arguments: outputs(model, arguments, kappa), (arguments,), (change,))


@pytest.mark.parametrize(
    "name", ["coulomb", *(pytest.param(own, marks=pytest.mark.slow) for own in ("convex", "quasistatic"))]
)
def test_the_back_ends_agree_in_values_and_in_exact_and_smoothed_derivatives(name):
    arguments = busy_inputs()
    change = admissible(direction(np.random.default_rng(0), arguments))
    for kappa in (0.0, 1e-5):
        # With room for every point, so that the barrier has the same ones.
        models = (dataclasses.replace(MODELS[name], backend=own, max_contacts=40) for own in ("native", "jax"))
        (ours, our_change), (theirs, their_change) = (
            with_tangents(model, arguments, change, kappa) for model in models
        )
        assert not ours[-1].any() and not theirs[-1].any()
        for a, b in zip(ours[:-1], theirs[:-1], strict=True):
            assert_allclose(a, b, atol=1e-6)
        for a, b in zip(our_change[:-1], their_change[:-1], strict=True):
            assert_allclose(a, b, atol=(1e-2 if kappa else 1e-4) * abs(b).max())


@pytest.mark.parametrize(
    "model", [*MODELS.values(), contact.Dynamic(smooth_motion=True)], ids=[*MODELS, "smooth motion"]
)
def test_each_parameter_has_the_derivative_of_central_differences_in_both_modes(model):
    rng = np.random.default_rng(1)
    arguments = busy_inputs(), np.float64(1e-5 * model.smooth_motion)
    leaves, tree = jax.tree.flatten(arguments)
    changes = jax.tree.leaves((admissible(direction(rng, arguments[0])), arguments[1]))
    weights = [rng.normal(size=array.shape) for array in outputs(model, *arguments)[:-1]]

    def total(amounts):
        moved = jax.tree.unflatten(tree, [x + t * dx for x, t, dx in zip(leaves, amounts, changes, strict=True)])
        return sum((weight * array).sum() for weight, array in zip(weights, outputs(model, *moved), strict=False))

    zero, steps = np.zeros(len(leaves)), 1e-5 * np.eye(len(leaves))
    expected = (jax.jit(jax.vmap(total))(np.r_[steps, -steps]).reshape(2, -1).T @ np.array([1, -1])) / 2e-5
    forward, backward = jax.jit(jax.jacfwd(total))(zero), jax.jit(jax.grad(total))(zero)
    assert np.count_nonzero(abs(expected) > 1e-5) > 20
    assert_allclose(forward, expected, rtol=1e-3, atol=1e-5)
    assert_allclose(backward, forward, rtol=1e-6, atol=1e-7)


def test_steps_in_a_scan_are_the_rollout():
    world, state, controls, dt = busy_inputs()

    def by_steps(state):
        return jax.lax.scan(lambda state, u: (contact.step(world, state, u, dt), None), state, controls)[0].qvel

    def whole(state, checkpoint=False):
        return contact.rollout(world, state, controls, dt, checkpoint=checkpoint).qvel[-1]

    assert_allclose(by_steps(state), whole(state), atol=1e-9)
    expected = jax.jacfwd(whole)(state).qvel
    assert_allclose(jax.jacrev(by_steps)(state).qvel, expected, atol=1e-6)
    assert_allclose(jax.jacrev(whole)(state, True).qvel, expected, atol=1e-6)
