"""The upper level of a bilevel program: SciPy's SLSQP, on exact derivatives through the lower solves."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from robodiff import qp
from robodiff._common.arrays import Array, as_numbers
from robodiff._common.settings import make_settings
from robodiff.bilevel.program import Instance, Program
from robodiff.bilevel.status import Status

Failure = tuple[Status, str] | None

_BY_EXIT_MODE = {0: Status.SOLVED, 4: Status.PRIMAL_INFEASIBLE, 9: Status.MAX_ITER}  # of SLSQP


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """How `minimize` ended. Check `status` before using the rest.

    Attributes:
        x: (n,), the last upper point.
        cost: the upper cost there.
        violation: the largest violation of an upper constraint there.
        lower: what `lower` returns there, as NumPy arrays.
        status: SOLVED if the upper solver converged, and every lower status at x is an accepted one.
        message: the particulars, such as which lower solve failed.
        iterations: the upper solver's steps.
        rejected: at how many of the points tried a lower solve failed, or a value was not finite.
    """

    x: np.ndarray
    cost: float
    violation: float
    lower: Any
    status: Status
    message: str
    iterations: int
    rejected: int


def minimize(
    upper: Program,
    lower: Callable[..., Any],
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    bounds: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
    accept: tuple[Status | qp.Status, ...] = (Status.SOLVED,),
    tol: float = 1e-10,
    max_iter: int = 200,
) -> Result:
    """Minimises a program whose functions depend on the solutions of lower problems. It runs in float64, outside jit.

    Args:
        upper: its functions take (x, lower(x, *args)).
        lower: solves all lower problems in JAX: by `bilevel.solve` under vmap, or by `qp.solve` on a batch. It
            returns their solution, or a tuple, list or dict that holds solutions and anything else made of arrays.
        x0: (n,), within the bounds. The lower solves must succeed there.
        args: pytrees of arrays for `lower`. Another call with the same functions and shapes compiles nothing.
        bounds: the least and the greatest x, each a scalar or (n,).
        accept: the lower statuses that count as success. From a point with any other, the search steps back.
        tol: SLSQP's goal for the change in the cost and for the violation.
        max_iter: the most upper steps.
    """
    if not isinstance(upper, Program):
        raise TypeError(f"upper must be a bilevel.Program, but is {upper!r}")
    settings, x0 = make_settings(np.float64, tol, max_iter, 0, polish=False), as_numbers("x0", x0)
    limits = _check_bounds(bounds, x0)
    with jax.enable_x64(True):
        model = _Model(functools.partial(_evaluate, upper, lower, args), [qp.Status(status) for status in accept])
        x, iterations, status, message = x0, 0, Status.STALLED, ""
        if not model.at(x0).failure:
            constraints = [
                {"type": "eq", "fun": lambda x: model.at(x).values[1], "jac": lambda x: model.at(x).slopes[1]},
                {"type": "ineq", "fun": lambda x: -model.at(x).values[2], "jac": lambda x: -model.at(x).slopes[2]},
            ]
            found = optimize.minimize(
                lambda x: np.inf if model.at(x).failure else model.at(x).values[0],
                x0,
                jac=model.gradient,
                method="SLSQP",
                bounds=limits,
                constraints=constraints,
                options={"ftol": settings.absolute, "maxiter": settings.max_iterations},
            )
            x, iterations, message = found.x, found.nit, found.message
            status = _BY_EXIT_MODE.get(found.status, Status.STALLED)
        blocked, end = model.blocked, model.at(x)
    if end.failure:
        status, message = end.failure
    elif blocked:
        status, message = Status.STALLED, "It stalled beside points where a lower solve fails or a value is not finite."
    cost, equalities, inequalities = end.values
    violation = float(np.max(np.r_[0, np.abs(equalities), inequalities]))
    return Result(x, float(cost), violation, end.lower, status, message, iterations, model.rejected)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _evaluate(upper: Program, lower: Callable[..., Any], args: tuple[Any, ...], x: Array) -> Any:
    def values(x: Array) -> tuple[Any, Any]:
        instance = Instance(upper, lower(x, *args))
        parts = (instance.cost(x), *instance.blocks(x))
        return parts, (parts, instance.parameters)

    return jax.jacfwd(values, has_aux=True)(x)


@dataclasses.dataclass
class _Point:
    x: np.ndarray
    values: tuple[np.ndarray, ...]  # the cost, the equalities and the inequalities
    slopes: tuple[np.ndarray, ...]
    lower: Any
    failure: Failure


class _Model:
    """Solves the lower problems once per point, however many values and derivatives SciPy asks for."""

    def __init__(self, evaluate: Callable[[Array], Any], accept: list[qp.Status]) -> None:
        self._evaluate, self._accept = evaluate, accept
        self._last: _Point | None = None
        self.rejected = 0
        # Whether a failure cut the latest line search short. SLSQP takes so short a step for convergence.
        self.blocked = False

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """SLSQP asks for it before each line search."""
        point = self.at(x)
        self.blocked = bool(point.failure)
        return point.slopes[0].copy()

    def at(self, x: np.ndarray) -> _Point:
        if self._last is None or not np.array_equal(x, self._last.x):
            slopes, (values, lower) = jax.device_get(self._evaluate(jnp.array(x)))
            failure = self._lower_failure(lower)
            if not failure and not all(np.isfinite(part).all() for part in (*values, *slopes)):
                failure = Status.INVALID_DATA, "An upper function or its derivative is not finite at x."
            self.rejected += bool(failure)
            self.blocked |= bool(failure)
            self._last = _Point(x.copy(), values, slopes, lower, failure)
        return self._last

    def _lower_failure(self, lower: Any) -> Failure:
        nodes = jax.tree.leaves(lower, is_leaf=lambda node: hasattr(node, "status"))
        statuses = [np.ravel(node.status) for node in nodes if hasattr(node, "status")]
        if not statuses:
            raise TypeError("lower must return whole solutions, not only their x, so that their status can be checked")
        status = np.concatenate(statuses)
        failed = np.flatnonzero(~np.isin(status, self._accept))
        if not failed.size:
            return None
        first = f"number {failed[0]}, with {qp.Status(status[failed[0]]).name}"
        return Status.LOWER_FAILED, f"{failed.size} of {status.size} lower solves failed at x. The first is {first}."


def _check_bounds(bounds: tuple[Array, Array], x0: np.ndarray) -> optimize.Bounds:
    if x0.ndim != 1 or not x0.size:
        raise ValueError(f"x0 must be a vector with some entries, but has shape {x0.shape}")
    limits = [as_numbers("bounds", limit, allow_infinite=True) for limit in bounds] if np.iterable(bounds) else []
    if len(limits) != 2 or any(limit.shape not in ((), x0.shape) for limit in limits):
        raise ValueError(f"bounds must be (lower, upper), each a scalar or of shape {x0.shape}, but is {bounds!r}")
    outside = np.flatnonzero((x0 < limits[0]) | (x0 > limits[1]))
    if outside.size:
        raise ValueError(f"x0 must be within the bounds, but x0[{outside[0]}] is {x0[outside[0]]}")
    return optimize.Bounds(*limits)
