import numpy as np
import pytest

from robodiff import mpc
from robodiff.robots import wheeled_pendulum


def test_topples_at_the_rate_its_length_gives():
    growth = np.abs(np.linalg.eigvals(wheeled_pendulum.problem(0.6).A)).max()
    assert np.log(growth) / wheeled_pendulum.TIMESTEP == pytest.approx(np.sqrt(9.81 / 0.6))


@pytest.mark.parametrize("length", [0, -1, np.inf, np.nan])
def test_bad_length_is_refused(length):
    with pytest.raises(ValueError, match="length"):
        wheeled_pendulum.problem(length)


def test_upkies_own_gains_are_those_of_a_longer_pendulum_halved():
    """Those of MPCBalancer in upkie 13.1, from pitch, velocity and pitch rate to the change of its command."""
    controller = mpc.Controller(wheeled_pendulum.problem(0.58))
    gains = [controller.step(0.05 * state).u[0] / 0.05 for state in np.eye(4)[1:]]
    np.testing.assert_allclose(np.divide(gains, 2), [18.37, 2.32, 4.49], atol=0.015)
