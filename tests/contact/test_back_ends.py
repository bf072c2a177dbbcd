"""The kernels beside plain JAX and central differences."""

import jax
import pytest
from numpy.testing import assert_allclose

from robodiff import contact
from tests.contact.derivatives import assert_back_ends_agree, assert_matches_differences
from tests.contact.scenes import busy_inputs

MODELS = {"coulomb": contact.Dynamic(), "convex": contact.Dynamic(coulomb=False), "quasistatic": contact.Quasistatic()}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_back_ends_agree_in_values_and_in_exact_and_smoothed_derivatives(name):
    assert_back_ends_agree(MODELS[name], (*busy_inputs(), {}))


@pytest.mark.parametrize(
    "model", [*MODELS.values(), contact.Dynamic(smooth_motion=True)], ids=[*MODELS, "smooth motion"]
)
def test_each_parameter_has_the_derivative_of_central_differences_in_both_modes(model):
    assert_matches_differences(model, (*busy_inputs(), {}), least_used=20)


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
