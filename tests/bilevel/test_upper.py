import jax.numpy as jnp
import numpy as np
import pytest

from robodiff import bilevel, qp


def loss(own, other, market, firm):
    """Minus the profit of firm 0, the leader, or 1, the follower."""
    alpha, beta, delta, gamma = market
    return delta[firm] * own**2 + gamma[firm] * own - (alpha - beta * (own + other)) * own


FOLLOWER = bilevel.Program(lambda q, p: loss(q[0], *p, firm=1), inequalities=lambda q, _: -q)
LEADER = bilevel.Program(lambda q, lower: loss(q[0], lower[0].x[0], lower[1], firm=0))


def respond(q, market):
    return bilevel.solve(FOLLOWER, jnp.zeros(1), (q[0], market)), market


def test_stackelberg_games_match_the_closed_form():
    rng = np.random.default_rng(0)
    for _ in range(50):
        market = rng.uniform(10, 100), rng.uniform(0.5, 3), rng.uniform(0.1, 2, 2), rng.uniform(0, 2, 2)
        alpha, beta, delta, gamma = market
        numerator = 2 * (beta + delta[1]) * (alpha - gamma[0]) - beta * (alpha - gamma[1])
        expected = numerator / (4 * (beta + delta[1]) * (beta + delta[0]) - 2 * beta**2)
        result = bilevel.minimize(LEADER, respond, [1.0], (market,), bounds=(0, np.inf))
        assert result.status == bilevel.Status.SOLVED, result.message
        assert abs(result.x[0] - expected) < 1e-6


def bounded(x, target):
    """A batch of QPs. Each is pressed against its bound x, and is infeasible if that is above 2."""
    return qp.solve(qp.Problem(np.eye(1), [10.0], G=np.eye(1), h=2.0, lb=x[:, None])), target


NEAREST = bilevel.Program(lambda _, lower: jnp.sum((lower[0].x[:, 0] - lower[1]) ** 2))


def test_bounds_and_both_kinds_of_constraint_hold_over_a_batch_of_qps():
    upper = bilevel.Program(NEAREST.cost, lambda x, _: x[0] - x[1] - 0.2, lambda _, lower: lower[0].x[2] - 0.5)
    result = bilevel.minimize(upper, bounded, np.zeros(4), (np.ones(4),), bounds=(-1, [1.5, 1.5, 1.5, 0.25]))
    assert result.status == bilevel.Status.SOLVED and result.violation < 1e-9
    np.testing.assert_allclose(result.x, [1.1, 0.9, 0.5, 0.25], atol=1e-7)


def test_it_steps_back_from_a_failed_lower_solve():
    result = bilevel.minimize(NEAREST, bounded, np.zeros(2), (np.array([1.9, 0.5]),))
    assert result.status == bilevel.Status.SOLVED and result.rejected
    np.testing.assert_allclose(result.x, [1.9, 0.5], atol=1e-7)


def test_failures_do_not_look_like_success():
    at_start = bilevel.minimize(NEAREST, bounded, [0.0, 3.0], (np.ones(2),))
    assert at_start.status == bilevel.Status.LOWER_FAILED
    assert "1 of 2 lower solves failed" in at_start.message and "number 1, with PRIMAL_INFEASIBLE" in at_start.message
    beyond_reach = bilevel.minimize(NEAREST, bounded, np.zeros(2), (np.array([3.0, 1.0]),))
    assert beyond_reach.status != bilevel.Status.SOLVED and "lower solve" in beyond_reach.message
    cut_short = bilevel.minimize(NEAREST, bounded, np.zeros(2), (np.array([0.3, 0.7]),), max_iter=0)
    assert cut_short.status == bilevel.Status.MAX_ITER
    assert "not finite" in bilevel.minimize(NEAREST, bounded, np.zeros(2), (np.full(2, np.nan),)).message


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="whole solutions"):
        bilevel.minimize(bilevel.Program(lambda x, y: x @ y), lambda x: x, [1.0])
    with pytest.raises(ValueError, match=r"x0\[1\] is 2"):
        bilevel.minimize(NEAREST, bounded, [0.0, 2.0], bounds=(0, 1))
    with pytest.raises(ValueError, match="bounds must be"):
        bilevel.minimize(NEAREST, bounded, np.zeros(3), bounds=[(0, 1)] * 3)
