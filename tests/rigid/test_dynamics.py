import jax
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff import rigid
from robodiff._common.arrays import is_traced, module_of
from tests.rigid.models import (
    BOX,
    EVERY_JOINT,
    LOOSE,
    assert_agrees_with_mujoco,
    compiled,
    from_text,
    our_terms,
    random_state,
    terms,
)


@pytest.mark.parametrize(
    "text",
    [EVERY_JOINT, LOOSE.format(""), LOOSE.format('<body pos="1 2 3"><geom size=".1"/></body>')],
    ids=["every joint", "free bodies", "free and fixed bodies"],
)
def test_agrees_with_mujoco(text):
    mj = mujoco.MjModel.from_xml_string(text)
    assert_agrees_with_mujoco(rigid.Model.from_mujoco(mj), mj)


def test_derivatives_in_the_state_and_every_parameter_match_finite_differences():
    mj = mujoco.MjModel.from_xml_string(EVERY_JOINT)
    point = (rigid.Model.from_mujoco(mj), *random_state(mj))
    rng = np.random.default_rng(0)
    weights = {name: rng.normal(size=value.shape) for name, value in our_terms(*point).items()}

    def total(model, qpos, qvel):
        values = (terms if is_traced(qpos) else our_terms)(model, qpos, qvel)
        return sum(module_of(qpos).vdot(weights[name], value) for name, value in values.items())

    gradients = jax.tree.leaves(compiled(jax.grad(total, (0, 1, 2)))(*point))
    leaves, layout = jax.tree.flatten(point)
    for index, (leaf, gradient) in enumerate(zip(leaves, gradients, strict=True)):
        step = 1e-6 * rng.normal(size=leaf.shape)
        ahead, behind = (
            total(*layout.unflatten([*leaves[:index], leaf + sign * step, *leaves[index + 1 :]])) for sign in (1, -1)
        )
        assert_allclose(np.vdot(gradient, step), (ahead - behind) / 2, rtol=1e-6, atol=1e-12)


def test_a_batch_of_free_bodies_has_the_gradient_of_its_weight():
    model = from_text(BOX)

    def weight(mass, qpos):
        heavier = model.set(mass={"box": mass})
        return jax.vmap(lambda q: rigid.bias_forces(heavier, rigid.kinematics(heavier, q), q[:6])[2])(qpos).sum()

    assert_allclose(compiled(jax.grad(weight))(2.0, np.random.default_rng(0).normal(size=(5, 7))), 5 * 9.81)


def test_difference_undoes_integrate_with_two_derivatives_at_zero_rotation():
    model = from_text(BOX)

    def squared_step(qvel):
        step = rigid.difference(model, model.qpos0, rigid.integrate(model, model.qpos0, qvel, 1.0))
        return step @ step / 2

    hessian = compiled(jax.hessian(squared_step))
    for size in (0, 1e-9, 0.0115, 0.0116, 1):  # the series end between the third and the fourth
        assert_allclose(hessian(np.full(6, size, float)), np.eye(6), atol=1e-10)


@pytest.mark.parametrize("text", [EVERY_JOINT, BOX, "<mujoco/>"], ids=["every joint", "box", "empty"])
def test_results_have_the_dtype_of_qpos(text):
    model = from_text(text)
    shapes = jax.eval_shape(terms, model, model.qpos0.astype(np.float32), np.zeros(model.structure.nv))
    del shapes["difference"]  # starts from qpos0, which is float64
    assert {term.dtype for term in shapes.values()} == {np.dtype(np.float32)}


def test_wrong_arguments_are_named():
    model = from_text(BOX)
    with pytest.raises(ValueError, match=r"qpos must have shape \(7,\)"):
        rigid.kinematics(model, np.zeros(6))
    with pytest.raises(ValueError, match="no body named 'lid'; it has world, box"):
        rigid.jacobian(model, None, "lid")
    with pytest.raises(ValueError, match="index from 0 to 1"):
        rigid.jacobian(model, None, 2)
