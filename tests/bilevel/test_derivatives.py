import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from robodiff import bilevel
from robodiff.bilevel import Status
from robodiff.bilevel.pseudo_inverse import pseudo_inverse
from tests.rigid.models import compiled

# The point of the unit ball nearest to p[:3], at the height p[3]. The equality comes twice, and by symmetry the
# Newton matrix has a repeated singular value wherever the ball is slack.
BALL = bilevel.Program(
    lambda x, p: jnp.sum((x - p[:3]) ** 2), lambda x, p: [x[2] - p[3]] * 2, lambda x, _: jnp.sum(x**2) - 1
)
OUTSIDE, INSIDE, INFEASIBLE, INVALID = POINTS = np.array(
    [[2, 1, 0.3, 0.5], [0, 0, 0, 0], [2, 1, 0.3, 3], [np.nan, 1, 0, 0]]
)
WEIGHTS = np.array([1.0, -2.0, 0.5])


@functools.cache
def differentiated(derivatives):
    """From a start and four points to the gradients of WEIGHTS @ x, and the solutions."""

    def weighted(x0, p):
        solution = bilevel.solve(BALL, x0, p, derivatives=derivatives, max_iter=30)
        return WEIGHTS @ solution.x, solution

    return compiled(jax.vmap(jax.grad(weighted, argnums=1, has_aux=True), (None, 0)))


def differences(function, point, step=1e-6):
    return (function(point + step * np.eye(4)) - function(point - step * np.eye(4))) / (2 * step)


def nearest_on_rim(p):
    radius = np.sqrt(1 - p[:, 3:] ** 2)
    return np.c_[radius * p[:, :2] / np.linalg.norm(p[:, :2], axis=1, keepdims=True), p[:, 3]]


@pytest.mark.parametrize("derivatives", ["implicit", "unrolled"])
def test_gradients_match_the_closed_form_and_failures_stay_apart(derivatives):
    gradients, solution = jax.device_get(differentiated(derivatives)(np.zeros(3), POINTS))
    assert list(solution.status) == [Status.SOLVED, Status.SOLVED, Status.PRIMAL_INFEASIBLE, Status.INVALID_DATA]
    x, y, z = solution.x[0], solution.y[0], solution.z[0]
    np.testing.assert_allclose(x, nearest_on_rim(POINTS[:1])[0], atol=1e-8)
    np.testing.assert_allclose(2 * (x - OUTSIDE[:3]) + [0, 0, y.sum()] + 2 * z * x, 0, atol=1e-8)
    np.testing.assert_allclose(gradients[0], differences(lambda p: nearest_on_rim(p) @ WEIGHTS, OUTSIDE), atol=1e-7)
    np.testing.assert_allclose(gradients[1], [1, -2, 0, 0.5], atol=1e-7)
    np.testing.assert_array_equal(gradients[3], 0)

    # The least squared violation is on the axis, where 2 (height - 3)^2 + (height^2 - 1)^2 is least: height^3 = 3.
    height = 3 ** (1 / 3)
    np.testing.assert_allclose(solution.x[2], [0, 0, height], atol=1e-6)
    assert solution.residuals.primal[2] == pytest.approx(3 - height)
    slope = WEIGHTS[2] / (3 * height**2) if derivatives == "unrolled" else 0
    np.testing.assert_allclose(gradients[2], [0, 0, 0, slope], atol=1e-6)


def test_unrolled_derivatives_are_those_of_an_unfinished_solve():
    run = functools.partial(differentiated("unrolled"), np.array([3e4, -2e4, 1e4]))
    gradients, solution = jax.device_get(run(POINTS))
    for index in (0, 2):
        assert solution.status[index] == Status.MAX_ITER and solution.iterations[index] == 30
        # A shorter step drowns in the rounding of so far a start, and a longer one changes a step length.
        expected = differences(lambda p: np.asarray(run(p)[1].x) @ WEIGHTS, POINTS[index], step=1e-5)
        np.testing.assert_allclose(gradients[index], expected, atol=1e-7)


def test_the_pseudo_inverse_and_its_derivative_at_repeated_and_zero_singular_values():
    rng = np.random.default_rng(0)
    basis, vector = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=3)
    matrix, change = np.pad(2 * np.eye(3), (0, 1)), np.pad(basis + basis.T, (0, 1))

    def apply(t):
        return pseudo_inverse(matrix + t * change, jnp.array(1e-30))(np.r_[vector, 0])

    value, slope = compiled(lambda t: jax.jvp(apply, (t,), (1.0,)))(0.0)
    inverse = np.linalg.pinv(matrix)
    np.testing.assert_allclose(value, inverse[:, :3] @ vector, atol=1e-12)
    np.testing.assert_allclose(slope, -inverse @ change @ inverse[:, :3] @ vector, atol=1e-12)
