"""The ways in which `linearize` can smooth a step. Each is a pytree whose leaves are its amounts."""

import dataclasses

import jax
from numpy.typing import ArrayLike

from robodiff._common.arrays import Scalar
from robodiff.smoothing.batching import check_count
from robodiff.smoothing.schedules import Schedule


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Exact:
    """No smoothing: the step's own derivatives."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Barrier:
    """The derivatives of the step when it is given `kappa`, a number or a schedule, in the units of its QP's cost."""

    kappa: Scalar | Schedule


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sampling:
    """The derivatives of the step's mean under Gaussian noise.

    Attributes:
        sigma_u: the noise's standard deviation in the units of the control: a number, (nu,), or a schedule of either.
        sigma_x: likewise for the state.
        samples: for each time step. They come in opposite pairs, so an odd number is rounded up.
        order: 1 averages the Jacobians at the samples, which misses jumps. 0 fits a plane to their values, which
            needs at least a pair for each input with noise; the Jacobians of inputs without noise are averaged.
    """

    sigma_u: ArrayLike | Schedule
    sigma_x: ArrayLike | Schedule = 0.0
    samples: int = dataclasses.field(default=64, metadata={"static": True})
    order: int = dataclasses.field(default=0, metadata={"static": True})

    def __post_init__(self) -> None:
        check_sampling(self.samples, self.order)


Method = Exact | Barrier | Sampling


def check_sampling(samples: int, order: int) -> None:
    check_count("samples", samples)
    if order not in (0, 1):
        raise ValueError(f"order must be 0, to use values, or 1, to use derivatives, but is {order!r}")
