"""A problem with what a file adds to it: names, a constant and a sense."""

import collections
import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

import jax
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array, EitherArray, MatrixLike
from robodiff.qp.problem import Problem

_DETAILS = ("name", "variable_names", "row_names", "constant", "maximize")


@jax.tree_util.register_pytree_with_keys_class
class NamedProblem(Problem):
    """A `Problem` with names, a constant and a sense. As a pytree, it has the same leaves; the rest is static.

    The arrays always state a minimisation, so that every solver takes them as they are. `objective` gives the value
    in the author's terms. All arguments but those below are as for `Problem`.

    Args:
        name: of the problem.
        variable_names: one per variable; x0, x1 and so on by default.
        row_names: one per row of A, then of G; r0, r1 and so on by default.
        constant: the constant term of the author's objective.
        maximize: whether the author maximises. If so, Q and q are the negatives of the author's.
    """

    name: str
    variable_names: tuple[str, ...]
    row_names: tuple[str, ...]
    constant: float
    maximize: bool

    def __init__(
        self,
        *arrays: MatrixLike | None,
        name: str = "",
        variable_names: Sequence[str] | None = None,
        row_names: Sequence[str] | None = None,
        constant: float = 0.0,
        maximize: bool = False,
        **named_arrays: MatrixLike | None,
    ) -> None:
        super().__init__(*arrays, **named_arrays)  # type: ignore[arg-type]
        if not math.isfinite(constant):
            raise ValueError(f"constant must be finite, but is {constant}")
        variables, rows = _sizes(self)
        vars(self).update(
            name=str(name),
            variable_names=_checked("variable_names", variable_names, variables, "x"),
            row_names=_checked("row_names", row_names, rows, "r"),
            constant=float(constant),
            maximize=bool(maximize),
        )

    def objective(self, x: ArrayLike) -> EitherArray:
        """The author's objective at one point x, shape (n,), with its constant and in its sense."""
        point: Array = x
        cost = point @ (self.Q @ point) / 2 + self.q @ point
        return self.constant - cost if self.maximize else self.constant + cost

    def replace(self, **arrays: MatrixLike | None) -> Self:
        """A copy with some arrays exchanged. If the count of variables or rows changes, they get the default names."""
        result = super().replace(**arrays)
        variables, rows = _sizes(result)
        if variables != len(self.variable_names):
            vars(result)["variable_names"] = _numbered("x", variables)
        if rows != len(self.row_names) or _height(result.A) != _height(self.A):
            vars(result)["row_names"] = _numbered("r", rows)
        return result

    def __repr__(self) -> str:
        return f"NamedProblem({self.name!r}, {super().__repr__().partition('(')[2]}"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], Any]:
        leaves, _ = super().tree_flatten_with_keys()
        return leaves, tuple(getattr(self, name) for name in _DETAILS)

    @classmethod
    def tree_unflatten(cls, details: Any, leaves: Iterable[Array]) -> Self:
        problem = super().tree_unflatten(None, leaves)
        vars(problem).update(zip(_DETAILS, details, strict=True))
        return problem


def _height(matrix: Array) -> int:
    return 0 if matrix is None else matrix.shape[-2]


def _sizes(problem: Problem) -> tuple[int, int]:
    return problem.q.shape[-1], _height(problem.A) + _height(problem.G)


def _numbered(prefix: str, count: int) -> tuple[str, ...]:
    return tuple(f"{prefix}{index}" for index in range(count))


def _checked(argument: str, names: Sequence[str] | None, count: int, prefix: str) -> tuple[str, ...]:
    if names is None:
        return _numbered(prefix, count)
    names = tuple(map(str, names))
    if len(names) != count:
        raise ValueError(f"{argument} must hold {count} names, but holds {len(names)}")
    if len(set(names)) != count:
        raise ValueError(f"{argument} holds {collections.Counter(names).most_common(1)[0][0]!r} more than once")
    return names
