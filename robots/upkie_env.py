"""The `upkie` package's pendulum environments as a plant for `wheeled_pendulum.problem`."""

from typing import Any

import numpy as np

from robodiff import mpc
from robodiff.robots.wheeled_pendulum import SPEED_LIMIT

__all__ = ["plant"]

_STATE_ORDER = [1, 0, 3, 2]  # an observation is [pitch, position, pitch rate, velocity]
_WIND_DOWN_TIME = 0.1  # s, the time constant that upkie's own balancer has for wheels in the air
_SIMULATED = {"Upkie-PyBullet-Pendulum": True, "Upkie-Spine-Pendulum": False}


def plant(env_id: str, **options: Any) -> mpc.GymnasiumPlant:
    """Return an Upkie environment as a plant. It needs the `upkie` extra.

    The state is [position (m), pitch (rad), velocity (m/s), pitch rate (rad/s)], from the wheels' odometry and the
    base's orientation. The input is [acceleration (m/s²)], which is integrated into the ground velocity that the
    environment takes. While the spine reports no contact with the floor, that velocity decays to zero whatever the
    input. A fall ends the episode.

    Args:
        env_id: "Upkie-PyBullet-Pendulum", which opens no window unless `gui=True`, or "Upkie-Spine-Pendulum", which
            drives the spine that runs on this machine: on a robot, the motors.
        options: For `gymnasium.make`, such as `frequency` (Hz), `fall_pitch` (rad) or `max_ground_velocity` (m/s).
    """
    if env_id not in _SIMULATED:
        raise ValueError(f"env_id must be {' or '.join(_SIMULATED)}, got {env_id!r}")
    simulated = _SIMULATED[env_id]
    try:
        import gymnasium
        import upkie.envs
    except ModuleNotFoundError as error:
        error.add_note("Install robodiff with its upkie extra: pip install '.[upkie]'")
        raise
    if env_id not in gymnasium.registry:
        upkie.envs.register()
    # Gymnasium's checker would copy and inspect the first observations, on the loop's time.
    defaults: dict[str, Any] = {"max_ground_velocity": SPEED_LIMIT, "disable_env_checker": True}
    settings = defaults | ({"gui": False} if simulated else {}) | options
    # The control loop keeps time. A second rate limiter inside each write would sleep through its deadline.
    env = gymnasium.make(env_id, regulate_frequency=False, **settings)
    period, limit = env.get_wrapper_attr("dt"), settings["max_ground_velocity"]
    velocity = np.zeros(1)

    def to_action(acceleration: np.ndarray) -> np.ndarray:
        if upkie_plant.info["spine_observation"]["floor_contact"]["contact"]:
            # Limiting the integral itself keeps it from winding up.
            velocity[:] = np.clip(velocity + period * acceleration, -limit, limit)
        else:
            velocity[:] *= np.exp(-period / _WIND_DOWN_TIME)
        return velocity.astype(np.float32)

    upkie_plant = mpc.GymnasiumPlant(
        env, to_state=lambda seen: seen[_STATE_ORDER], to_action=to_action, simulated=simulated
    )
    return upkie_plant
