"""The kernels under every nesting of JAX's transformations, and with parameters that make no sense."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff import contact
from tests.contact.scenes import G, cube, launched


def slide(mu, speed, steps=4):
    state = contact.State(cube().qpos0, speed * jnp.eye(6)[0])
    return contact.rollout(cube(mu), state, steps, 0.01).qvel[:, 0] ** 2


def exact_slide(mu, speed, steps=4):
    return (speed - mu * G * 0.01 * jnp.arange(1, steps + 1)) ** 2


MUS, SPEEDS = np.array([0.2, 0.4, 0.7]), np.array([1.0, 2.0])
NESTINGS = {
    "jacfwd of one step": lambda f: jax.vmap(jax.jacfwd(lambda x: f(x[0], x[1:].sum(), 1)))(np.full((2, 20), 0.1)),
    "vmap of vmap": lambda f: jax.vmap(jax.vmap(f, (0, None)), (None, 0))(MUS, SPEEDS),
    "jacfwd of vmap": lambda f: jax.jacfwd(jax.vmap(f, (0, None)), (0, 1))(MUS, 1.0),
    "jacrev of vmap": lambda f: jax.jacrev(jax.vmap(f, (0, None)), (0, 1))(MUS, 1.0),
    "vmap of jacfwd of vmap": lambda f: jax.vmap(jax.jacfwd(jax.vmap(f, (0, None))), (None, 0))(MUS, SPEEDS),
    "vmap of jit of jacrev": lambda f: jax.vmap(jax.jit(jax.jacrev(f, 1)), (0, None))(MUS, 1.0),
    "one tangent for a batch": lambda f: jax.vmap(lambda mu: jax.jvp(f, (mu, 1.0), (1.0, 2.0)))(MUS),
    "transpose of a vjp": lambda f: jax.linear_transpose(jax.vjp(f, 0.3, 1.0)[1], np.ones(4))((1.0, 2.0)),
    "an empty batch": lambda f: jax.vmap(jax.jacfwd(f), (0, None))(MUS[:0], 1.0),
    "remat": lambda f: jax.jacrev(jax.checkpoint(f))(0.3, 1.0),
    "hessian": lambda f: jax.jit(jax.hessian(lambda x: f(*x).sum()))(np.array([0.3, 1.0])),
}


@pytest.mark.parametrize("name", [pytest.param(own, marks=[pytest.mark.slow] * (own == "hessian")) for own in NESTINGS])
def test_transformations_give_the_closed_form(name):
    found, expected = (jax.tree.leaves(NESTINGS[name](function)) for function in (slide, exact_slide))
    for a, b in zip(found, expected, strict=True):
        # Beyond the first order, the softness that makes the impulses unique is not taken back.
        assert_allclose(a, b, rtol=1e-5 if name == "hessian" else 1e-6, atol=1e-9, strict=True)


def test_it_runs_with_jit_disabled_and_with_no_steps():
    with jax.disable_jit():
        assert_allclose(jax.jacrev(slide)(0.3, 1.0), jax.jacrev(exact_slide)(0.3, 1.0), rtol=1e-6)
    assert contact.rollout(cube(), launched(cube()), 0).qpos.shape == (0, 7)


@pytest.mark.parametrize("backend", ["native", "jax"])
def test_bad_parameters_have_their_status(backend):
    def status(**changes):
        return contact.step(
            dataclasses.replace(cube(), **changes), launched(cube()), model=contact.Dynamic(backend=backend)
        ).status

    assert status(body_mass=-cube().body_mass) == contact.Status.NON_CONVEX
    for name in ("geom_friction", "geom_size", "body_inertia", "gravity"):
        assert status(**{name: np.nan * getattr(cube(), name)}) == contact.Status.INVALID_DATA
    with pytest.raises(ValueError, match=r"body_mass must have shape \(2,\)"):
        status(body_mass=np.ones(1))
