"""The chain of masses as a MuJoCo model that is posed and drawn, but never simulated."""

import mujoco
import numpy as np

from robodiff.robots.mass_chain import MASSES, STATE_LIMIT

_SPACING = 14.0  # m between masses at rest
_HALF_SIDE = 1.5  # m
_COILS = 8  # in each spring
_REST = _SPACING * np.arange(MASSES + 2)  # m along x, with a wall at each end
_COLOURS = ("1f77b4", "ff7f0e", "2ca02c", "d62728", "9467bd", "8c564b")  # those of the plots
_GREY, _RED = [0.35, 0.37, 0.4, 1], [0.9, 0.1, 0.1, 1]


def build() -> mujoco.MjModel:
    """Before each mass lies a green strip that spans its limits, with a red post for each limit as it now stands."""
    spec, kinds = mujoco.MjSpec(), mujoco.mjtGeom
    spec.modelname = "chain"
    world = spec.worldbody
    world.add_geom(type=kinds.mjGEOM_PLANE, size=[0, 0, 1], rgba=[0.8, 0.82, 0.85, 1])
    # The camera travels with the heaviest body, which must therefore stand still.
    walls = world.add_body(name="walls")
    for x in _REST[[0, -1]]:
        walls.add_geom(type=kinds.mjGEOM_BOX, size=[_HALF_SIDE, 4, 3], pos=[x, 0, 3], rgba=_GREY)
    for x, colour in zip(_REST[1:-1], _COLOURS, strict=True):
        world.add_geom(type=kinds.mjGEOM_BOX, size=[STATE_LIMIT, 0.8, 0.1], pos=[x, -3, 0.1], rgba=[0.4, 0.75, 0.45, 1])
        rgba = np.array([*bytes.fromhex(colour), 255]) / 255
        mass = world.add_body(mocap=True, pos=[x, 0, _HALF_SIDE])
        mass.add_geom(type=kinds.mjGEOM_BOX, size=[_HALF_SIDE] * 3, rgba=rgba)
        mass.add_geom(type=kinds.mjGEOM_BOX, size=[0.2, 1.2, 0.2], pos=[0, -2.6, -1.1], rgba=rgba)
    for x in np.tile(_REST[1:-1], 2):
        world.add_body(mocap=True, pos=[x, -3, 1]).add_geom(type=kinds.mjGEOM_CYLINDER, size=[0.2, 1, 0], rgba=_RED)
    for x in np.repeat(_REST[1:], _COILS):
        coil = world.add_body(mocap=True, pos=[x, 0, _HALF_SIDE])
        coil.add_geom(type=kinds.mjGEOM_CYLINDER, size=[0.7, 0.08, 0], quat=[1, 0, 1, 0], rgba=_GREY)
    return spec.compile()


def pose(model: mujoco.MjModel, data: mujoco.MjData, offset: np.ndarray, down: np.ndarray, up: np.ndarray) -> None:
    """Displace the masses by `offset`, and move their lower and upper limits `down` and `up`. Each is (6,), in m."""
    rest, centres = _REST[1:-1], _REST + np.pad(offset, 1)
    coils = np.linspace(centres[:-1] + _HALF_SIDE, centres[1:] - _HALF_SIDE, _COILS + 2, axis=1)[:, 1:-1]
    posts = [rest - STATE_LIMIT - down, rest + STATE_LIMIT + up]
    data.mocap_pos[:, 0] = np.concatenate([centres[1:-1], *posts, coils.ravel()])
    mujoco.mj_kinematics(model, data)
