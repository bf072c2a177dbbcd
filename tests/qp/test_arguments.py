"""A mistake raises at once, and names its cause."""

import pickle

import jax
import numpy as np
import pytest

from robodiff import qp

PROBLEM = qp.Problem(np.eye(2), [1, 2], G=[[1, 1]], h=[1])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"Q": np.ones((2, 3))}, "Q must be a square"),
        ({"Q": [[1, 0], [0]]}, "Q is not a rectangular"),
        ({"q": [1, 2, 3]}, r"q must have shape \(2,\)"),
        ({"q": [[1], [2]]}, r"q must have shape \(2,\)"),
        ({"q": [1j, 0]}, "q must hold real numbers"),
        ({"q": None}, "q is required"),
        ({"A": [[1, 1]]}, "A was given without b"),
        ({"b": [1]}, "b was given without A"),
        ({"A": [1, 1, 1], "b": 1}, "A must have 2 columns"),
        ({"h": [1, 2]}, r"h must have shape \(1,\)"),
        ({"h": None}, "G was given without h or h_lower"),
        ({"lb": [0, 0, 0]}, r"lb must have shape \(2,\)"),
        ({"q": np.ones((3, 2)), "h": np.ones((4, 1))}, "h has batch axes"),
        ({"P": 1}, "no array 'P'; it has Q, q"),
    ],
)
def test_bad_arrays(arrays, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PROBLEM.replace(**arrays)
    # Float64 arrays take a short cut, which must let none of these through.
    if not isinstance(arrays.get("Q"), list):
        with pytest.raises((ValueError, TypeError), match=message):
            PROBLEM.replace(
                **{name: None if value is None else 1.0 * np.array(value) for name, value in arrays.items()}
            )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "tol must be"),
        ({"max_iter": 1.5}, "max_iter must be"),
        ({"kappa": -1.0}, "kappa must be"),
        ({"kappa": [0.1, 0.2]}, "kappa must be a scalar"),
        ({"backend": "gpu"}, "backend must be one of 'auto'"),
        ({"method": qp.Proximal}, "method must be"),
        ({"recover": True}, "recover must be"),
        ({"warm_start": np.zeros(2)}, "warm_start must be a qp.Solution"),
        ({"recover": qp.ClosestFeasible(weights=[1, 2])}, r"weights must be a scalar or have shape \(1,\)"),
        ({"recover": qp.ClosestFeasible(weights=0)}, "weights must be positive"),
        ({"recover": qp.ClosestFeasible(hard=["C"])}, "the blocks are 'A', 'G', 'bounds'"),
        ({"recover": qp.ClosestFeasible(hard=[3])}, "hard must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qp.solve(PROBLEM, **options)


def test_a_warm_start_must_fit():
    with pytest.raises(ValueError, match=r"warm_start\.z has shape"):
        qp.solve(PROBLEM, warm_start=qp.solve(qp.Problem(np.eye(2), 0)))
    with pytest.raises(ValueError, match="cannot use a warm_start"):
        qp.solve(PROBLEM, qp.InteriorPoint(), warm_start=qp.solve(PROBLEM))


def test_a_problem_is_an_unchanging_pytree():
    assert len(jax.tree.leaves(PROBLEM)) == 4
    assert repr(pickle.loads(pickle.dumps(PROBLEM))) == "Problem(Q=(2, 2), q=(2,), G=(1, 2), h=(1,))"
    with pytest.raises(AttributeError, match="replace"):
        PROBLEM.q = np.zeros(2)


def test_every_status_has_a_message():
    assert all(status.message.endswith(".") for status in qp.Status)
    assert qp.Status(qp.solve(PROBLEM).status) is qp.Status.SOLVED
