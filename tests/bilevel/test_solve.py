import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.hock_schittkowski import CASES
from robodiff import bilevel
from tests.bilevel.programs import FRICTION, drag, friction_samples
from tests.rigid.models import compiled

DOZEN = [CASES[number] for number in (1, 6, 10, 14, 21, 26, 35, 37, 39, 40, 43, 71)]


def polynomials(part):
    def evaluate(x, coefficients):
        values = coefficients[part]
        for powers in jnp.stack([x**0, x, x**2, x**3, x**4], axis=1)[::-1]:
            values = values @ powers
        return values.squeeze()

    return evaluate


def as_coefficients(function, variables, rows):
    """Of polynomials up to degree 4 in each of 4 variables, from their values at the fifth roots of unity."""
    grid = np.stack(np.meshgrid(*[np.exp(2j * np.pi * np.arange(5) / 5)] * 4, indexing="ij"), axis=-1).reshape(-1, 4)
    values = np.array([np.hstack([[], *jax.tree.leaves(function and function(x[:variables], None))]) for x in grid])
    values = np.pad(values.T, ((0, rows - values.shape[1]), (0, 0))).reshape(rows, 5, 5, 5, 5)
    return np.round(np.fft.fftn(values, axes=(1, 2, 3, 4)).real / 625, 9)


def test_hock_schittkowski_problems_reach_their_published_optima():
    # As coefficients, all share one compiled solver. Spare variables and rows of zeros make them singular.
    program = bilevel.Program(*map(polynomials, range(3)))
    solve = compiled(lambda x0, coefficients: bilevel.solve(program, x0, coefficients))
    for own, start, optimum in DOZEN:
        parts = ((own.cost, 1), (own.equalities, 3), (own.inequalities, 9))
        solution = solve(np.pad(start, (0, 4 - len(start))), [as_coefficients(f, len(start), m) for f, m in parts])
        x = np.asarray(solution.x)[: len(start)]
        assert solution.status == bilevel.Status.SOLVED
        assert own.cost(x, None) == pytest.approx(optimum, rel=1e-8, abs=1e-8)
        assert np.abs(own.equalities(x, None) if own.equalities else 0).max() < 1e-7
        assert np.hstack([0, *own.inequalities(x, None)]).max() < 1e-7


def test_no_constraints_in_float32():
    solution = bilevel.solve(bilevel.Program(lambda x, p: jnp.sum((x - p) ** 2)), np.zeros(2, np.float32), np.ones(2))
    assert solution.status == bilevel.Status.SOLVED and solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, 1, atol=2e-5)


@compiled
@jax.vmap
def friction(parameters):
    """The drag's derivative with respect to mu, the drag, and the solution."""

    def of_mu(mu):
        solution = bilevel.solve(FRICTION, np.zeros(30), parameters | {"mu": mu})
        return drag(solution.x), (drag(solution.x), solution)

    return jax.jacrev(of_mu, has_aux=True)(parameters["mu"])


def test_degenerate_complementarity_gives_coulombs_law_and_its_derivative():
    parameters, expected = friction_samples(30)
    slope, (force, solution) = friction(parameters)
    np.testing.assert_array_equal(solution.status, bilevel.Status.SOLVED)
    np.testing.assert_allclose(force, expected, atol=1e-6)
    np.testing.assert_allclose(slope, expected / parameters["mu"][:, None], atol=1e-6)


def test_a_weight_with_nothing_to_stand_on_is_infeasible():
    parameters, _ = friction_samples(30)
    slope, (_, solution) = friction(parameters | {"gap": np.ones((30, 5))})
    np.testing.assert_array_equal(solution.status, bilevel.Status.PRIMAL_INFEASIBLE)
    np.testing.assert_array_equal(slope, 0)
    # Five equal forces f leave (5 f - weight)^2 + 5 f^2, which is least at f = weight / 6.
    np.testing.assert_allclose(solution.residuals.primal, parameters["weight"] / 6, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": np.zeros((2, 2))}, "use vmap"),
        ({"derivatives": "exact"}, "'implicit' or 'unrolled'"),
        ({"tol": 0}, "tol must be"),
        ({"first_order_steps": -1}, "first_order_steps must be"),
        ({"program": bilevel.Program(lambda x, _: x)}, "cost must return a scalar"),
        ({"program": jnp.sum}, "must be a bilevel.Program"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bilevel.solve(**{"program": DOZEN[0].program, "x0": np.zeros(2)} | arguments)
