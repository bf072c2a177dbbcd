"""The engine from NumPy, with a state of its own and no tracing."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from robodiff import mpc, native
from robodiff._common.arrays import Array, as_kappa, as_numbers
from robodiff._common.joint_layout import control_columns, position_columns
from robodiff.contact.arguments import check_scene, check_state, check_stepping, wrong_controls
from robodiff.contact.geometry import listed_contacts
from robodiff.contact.layout import layout_of
from robodiff.contact.models import Dynamic, Stepper
from robodiff.contact.outside import Outside, Poses, Wrenches, by_body
from robodiff.contact.parameters import FIELDS
from robodiff.contact.results import Forces, State, Status
from robodiff.contact.scene import Scene

_DYNAMIC = Dynamic()


class Touches(NamedTuple):
    """All n contact points that a step looked at, in the world's frame, as its equation has them."""

    geoms: np.ndarray  # (n, 2)
    points: np.ndarray  # (n, 2, 3), where the impulse acts on each geom. They differ if the two meet within the step.
    normal: np.ndarray  # (n, 3), from the first to the second
    impulse: np.ndarray  # (n, 3), on the second
    distance: np.ndarray  # (n,)
    is_impact: np.ndarray  # (n,), whether the step ends with the gap closed and the impact over
    is_listed: np.ndarray  # (n,), whether `Forces` has it


class Simulator:
    """Takes the steps of `contact.step` one at a time, in float64, each warm-started from the last, with no tracing.

    It is also a simulated `mpc.Plant`, whose period is dt. Its reading is that of `mpc.MujocoPlant`: the displacement
    from `scene.qpos0` (nv,), qvel (nv,) and any activations (na,), which are the coordinates of `jacobians`.

    Args:
        scene: the bodies and their parameters, which are copied. It starts at the scene's initial state.
        dt: in s; the file's time step by default.
        model: `Dynamic()` or `Quasistatic()`, without `smooth_motion`.

    Attributes:
        state: the present `State`, of NumPy arrays.
        period: dt.
    """

    simulated = True

    def __init__(self, scene: Scene, dt: float | None = None, model: Stepper = _DYNAMIC) -> None:
        self.period = float(check_stepping(scene, dt, model))
        check_scene(scene)
        if model.smooth_motion or model.backend == "jax":
            raise ValueError(
                "a Simulator takes exact steps in the kernels: use step for smooth_motion or backend='jax'"
            )
        self._scene, self._model, self._no_control = scene, model, np.zeros(scene.structure.nu)
        self._leaves = [np.array(() if (leaf := getattr(scene, name)) is None else leaf, float) for name in FIELDS]
        self._build({}, {})
        self.reset()

    def reset(self, state: State | None = None) -> None:
        """Moves to a state, by default the scene's initial one, and forgets the last step."""
        structure = self._scene.structure
        qpos, rest = np.array(self._scene.qpos0, float), np.zeros(structure.nv + structure.na)
        if state is not None:
            check_state(self._scene, state)
            qpos, rest[: structure.nv] = as_numbers("qpos", state.qpos), as_numbers("qvel", state.qvel)
            rest[structure.nv :] = 0 if state.act is None else as_numbers("act", state.act)
        self._kernel.reset(qpos, rest)
        self._written = (*qpos.tolist(), *self._no_control.tolist(), 0)
        self.state, self._has_stepped = self._state_of((qpos, rest, 0)), False

    def step(self, control: ArrayLike | None = None, *, mocap: Poses = None, wrenches: Wrenches = None) -> State:
        """The state one step later; check its `status`. The arguments are as for `contact.step`, for this step only."""
        control = self._no_control if control is None else control
        is_plain = mocap is None and wrenches is None and not self._idle_poses and not self._idle_wrenches
        outcome = (is_plain and self._kernel.step(control)) or self._step_with_checks(control, mocap, wrenches)
        self.state, self._has_stepped = self._state_of(outcome), True
        return self.state

    def jacobians(self, kappa: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """A (n, n) and B (n, nu), with n = 2 nv + na: the derivatives of the last step in its state and its control.

        A state's change is that of qpos in the coordinates of qvel, as `rigid.difference` gives it, and then those of
        qvel and act. `kappa` is as for `contact.step`. They are zero for a step that ended worse than MAX_ITER.
        """
        self._check_stepped("jacobians")
        return self._kernel.jacobians(as_kappa(kappa) or 0.0)

    def forces(self) -> Forces:
        """The contact forces of the last step, as `step_with_forces` gives them."""
        touches = touches_of(self)
        arrays = touches.geoms, touches.points.mean(axis=1), touches.distance, touches.impulse / self.period
        count = listed_contacts(self._scene.structure, self._model.max_contacts)
        forces = Forces(np.full((count, 2), -1, np.int32), np.zeros((count, 3)), np.zeros(count), np.zeros((count, 3)))
        for padded, array in zip(forces, arrays, strict=True):
            padded[: touches.is_listed.sum()] = array[touches.is_listed]
        return forces

    def read(self) -> mpc.Reading:
        """The displacement from qpos0, and then qvel and any activations."""
        import mujoco

        compiled, displacement = self._scene.structure.source.compiled, np.empty_like(self.state.qvel)
        mujoco.mj_differentiatePos(compiled, displacement, 1.0, np.asarray(self._scene.qpos0, float), self.state.qpos)
        return mpc.Reading(
            np.concatenate([displacement, self.state.qvel, () if self.state.act is None else self.state.act])
        )

    def write(self, u: np.ndarray, /) -> None:
        """Takes a step.

        Raises:
            RuntimeError: the step ended worse than MAX_ITER, so that it means nothing.
        """
        before = self.state
        if (status := Status(self.step(u).status)) > Status.MAX_ITER:
            raise RuntimeError(f"the simulation failed with {status.name}: {status.message}")
        self._written = *before.qpos.tolist(), *np.ravel(u).tolist(), int(status)

    def signals(self) -> dict[str, float]:
        """The columns of `write_log`: the last reading's positions, the control that answered it, and the status."""
        structure = self._scene.structure
        names = position_columns(structure.joint_names, structure.jnt_type) + control_columns(structure.actuator_names)
        return dict(zip([*names, "sim.status"], self._written, strict=True))

    def stop(self) -> None:
        """Does nothing, because time moves only in a step."""

    def _build(self, poses: dict[int, np.ndarray], wrenches: dict[int, np.ndarray]) -> None:
        """A kernel that takes these bodies' poses and wrenches. The values are those of a step that is given none."""
        structure, self._idle_poses, self._idle_wrenches = self._scene.structure, poses, wrenches
        inputs = np.concatenate([self._no_control, *poses.values(), *wrenches.values()])
        rest = self.period, 0.0, self._scene.qpos0, np.zeros(structure.nv + structure.na), inputs
        layout = layout_of(structure, self._model, Outside(tuple(poses), tuple(wrenches)))
        self._kernel = native.kernels().Simulator(layout, self._leaves + [np.array(own, float) for own in rest])

    def _state_of(self, outcome: tuple[np.ndarray, np.ndarray, int]) -> State:
        if not self._scene.structure.na:
            return State.tree_unflatten(None, outcome)
        (qpos, rest, status), nv = outcome, self._scene.structure.nv
        return State.tree_unflatten(None, (qpos, rest[:nv], status, rest[nv:]))

    def _step_with_checks(self, control: Array, mocap: Poses, wrenches: Wrenches) -> tuple[np.ndarray, np.ndarray, int]:
        scene, control = self._scene, np.atleast_1d(as_numbers("control", control))
        if control.shape != self._no_control.shape:
            raise wrong_controls(scene, "control", control.shape)
        poses, applied = by_body(scene.structure, mocap, wrenches)
        if any(given.ndim > 1 for given in (*poses.values(), *applied.values())):
            raise ValueError("a step takes one pose or wrench for a body, but was given a batch")
        if poses.keys() - self._idle_poses.keys() or applied.keys() - self._idle_wrenches.keys():
            idle = {body: np.r_[scene.body_pos[body], scene.body_quat[body]] for body in poses}
            self._build(self._idle_poses | idle, self._idle_wrenches | dict.fromkeys(applied, np.zeros(6)))
            self._kernel.reset(
                self.state.qpos, np.r_[self.state.qvel, () if self.state.act is None else self.state.act]
            )
        inputs = control, *(self._idle_poses | poses).values(), *(self._idle_wrenches | applied).values()
        return self._kernel.step(as_numbers("the inputs", np.concatenate(inputs)))

    def _check_stepped(self, name: str) -> None:
        if not self._has_stepped:
            raise RuntimeError(f"{name} tells of the last step, and there has been none since the reset")


def touches_of(simulator: Simulator) -> Touches:
    """Of its last step."""
    simulator._check_stepped("forces")
    geoms, points, normal, impulse, last = np.split(simulator._kernel.contacts(), [2, 8, 11, 14], axis=1)
    return Touches(geoms.astype(int), points.reshape(-1, 2, 3), normal, impulse, last[:, 0], *(last[:, 1:].T != 0))
