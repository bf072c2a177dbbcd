"""A MuJoCo simulation as a plant."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import as_numbers
from robodiff._common.joint_layout import control_columns, position_columns
from robodiff.mpc.loop.plant import Reading
from robodiff.mpc.loop.running import check_seconds
from robodiff.mpc.loop.schedule import TIME_ROUNDING

if TYPE_CHECKING:
    import mujoco


class MujocoPlant:
    """Each write sets the controls and simulates one period. The log gets a column per joint coordinate and control.

    Args:
        model: the model.
        data: its state, which the plant advances in place.
        period: seconds per write, a whole number of the model's time steps.
        to_state: gives the state (nx,) from `data`. By default it is the displacement from `model.qpos0` (nv,), then
            `qvel` (nv,), then `act` (na,): the coordinates in which `mujoco.mjd_transitionFD` linearises.
        to_ctrl: gives `data.ctrl` from the input (nu,). By default they are the same.
    """

    simulated = True

    def __init__(
        self,
        model: "mujoco.MjModel",
        data: "mujoco.MjData",
        period: float,
        *,
        to_state: "Callable[[mujoco.MjData], ArrayLike] | None" = None,
        to_ctrl: Callable[[np.ndarray], ArrayLike] | None = None,
    ) -> None:
        import mujoco

        check_seconds("period", period)
        self._steps = round(period / model.opt.timestep)
        if not math.isclose(self._steps * model.opt.timestep, period, rel_tol=TIME_ROUNDING):
            raise ValueError(f"period must be a multiple of the time step, {model.opt.timestep} s, but is {period}")
        self.period = period
        self._mujoco, self._model, self._data = mujoco, model, data
        self._to_state, self._to_ctrl = to_state, to_ctrl
        self._names = _column_names(model)
        self._read_qpos = data.qpos.copy()
        kinds = mujoco.mjtWarning
        self._divergences = [int(kind) for kind in (kinds.mjWARN_BADQPOS, kinds.mjWARN_BADQVEL, kinds.mjWARN_BADQACC)]

    def read(self) -> Reading:
        model, data = self._model, self._data
        self._read_qpos[:] = data.qpos
        if self._to_state:
            # A step leaves poses and sensors as they were before it.
            self._mujoco.mj_forward(model, data)
            return Reading(self._to_state(data))
        displacement = np.empty(model.nv)
        self._mujoco.mj_differentiatePos(model, displacement, 1.0, model.qpos0, data.qpos)
        return Reading(np.concatenate([displacement, data.qvel, data.act]))

    def write(self, u: np.ndarray) -> None:
        """Raises FloatingPointError if the simulation diverges."""
        data = self._data
        ctrl = np.atleast_1d(as_numbers("ctrl", self._to_ctrl(u) if self._to_ctrl else u))
        if ctrl.shape != data.ctrl.shape:
            raise ValueError(f"the model takes controls of shape {data.ctrl.shape}, but got {ctrl.shape}; see to_ctrl")
        data.ctrl[:] = ctrl
        # MuJoCo answers divergence by going back to qpos0, which would pass for perfect control.
        data.warning.number[self._divergences] = 0
        self._mujoco.mj_step(self._model, data, self._steps)
        if data.warning.number[self._divergences].any():
            raise FloatingPointError("the MuJoCo simulation diverged; try a shorter time step or smaller inputs")

    def stop(self) -> None:
        """Sets the controls to zero."""
        self._data.ctrl[:] = 0.0

    def signals(self) -> dict[str, float]:
        """The joint positions at the last read, and the controls, under their names in the log."""
        return dict(zip(self._names, self._read_qpos.tolist() + self._data.ctrl.tolist(), strict=True))


def _column_names(model: "mujoco.MjModel") -> list[str]:
    import mujoco

    joints = [model.joint(i).name or f"joint{i}" for i in range(model.njnt)]
    controls: list[str] = []
    for index, count in enumerate(model.actuator_ctrlnum):
        name = mujoco.mj_id2name(model, mujoco.mjtObj.mjOBJ_ACTUATOR, index) or f"actuator{index}"
        controls += [name] if count == 1 else [f"{name}.{k}" for k in range(count)]
    return position_columns(joints, model.jnt_type) + control_columns(controls)
