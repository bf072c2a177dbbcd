"""What a step returns."""

from typing import NamedTuple

import jax

from robodiff import qp
from robodiff._common.arrays import EitherArray


class Step(NamedTuple):
    """One step towards the targets. A pytree.

    Attributes:
        qpos: (nq,), where the robot is after it.
        qvel: (nv,), the velocity that leads there in dt.
        status: a `qp.Status`. SOLVED says that the limits hold, not that the targets are reached. RECOVERED says that
            they cannot all hold, or do not yet. With any other, the robot stays where it is.
        errors: (tasks, 2): how far each task then is from its target, in m and in rad, over the rows with a weight.
    """

    qpos: EitherArray
    qvel: EitherArray
    status: qp.Status | jax.Array
    errors: EitherArray
