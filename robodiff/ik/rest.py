"""How near a robot's geoms are when it is at rest."""

import numpy as np

from robodiff import rigid

_FAR = 1.0  # m, beyond which the distance does not matter


def rest_distances(structure: rigid.Structure, pairs: np.ndarray) -> np.ndarray:
    """(p,), at the first keyframe or else at qpos0. They are those of the file, so they are known under jit too."""
    import mujoco

    compiled = structure.source.compiled
    data = mujoco.MjData(compiled)
    if compiled.nkey:
        data.qpos = compiled.key_qpos[0]
    mujoco.mj_kinematics(compiled, data)
    return np.array([mujoco.mj_geomDistance(compiled, data, a, b, _FAR, None) for a, b in pairs.tolist()])
