"""The engine from NumPy."""

import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robodiff import contact, mpc, rigid
from tests.contact.scenes import busy_inputs, cube, launched, scene

MODELS = [contact.Dynamic(), contact.Dynamic(coulomb=False), contact.Quasistatic()]


@pytest.mark.parametrize("model", MODELS, ids=["coulomb", "convex", "quasistatic"])
def test_steps_forces_and_jacobians_are_those_of_the_jax_functions(model):
    world, start, controls, dt = busy_inputs()
    nv, simulator = world.structure.nv, contact.Simulator(world, dt, model)

    @jax.jit
    def expected(before, control, after, kappa):
        def change(x):
            state = contact.State(rigid.integrate(world, before.qpos, x[:nv], 1.0), before.qvel + x[nv : 2 * nv])
            state = contact.step(world, state, control + x[2 * nv :], dt, model, kappa)
            return jax.numpy.concatenate([rigid.difference(world, after.qpos, state.qpos), state.qvel])

        return contact.step_with_forces(world, before, control, dt, model), jax.jacrev(change)(np.zeros(2 * nv + 2))

    simulator.reset(start)
    for control, kappa in zip(controls, [0, 1e-5] * 8, strict=True):
        before, after = contact.State(simulator.state.qpos, simulator.state.qvel), simulator.step(control)
        (state, forces), jacobian = expected(before, control, after, float(kappa))
        assert type(after.qpos) is np.ndarray and after.status == contact.Status.SOLVED
        assert_allclose(np.r_[after.qpos, after.qvel], np.r_[state.qpos, state.qvel], atol=1e-7)
        assert_allclose(np.hstack(simulator.jacobians(kappa)), jacobian, atol=1e-5 * abs(jacobian).max())
        for ours, theirs in zip(simulator.forces(), forces, strict=True):
            assert_allclose(ours, theirs, rtol=1e-4, atol=1e-3)


def test_looking_at_a_step_changes_no_later_one():
    world, start, controls, dt = busy_inputs()
    watched, alone = contact.Simulator(world, dt), contact.Simulator(world, dt)
    watched.reset(start), alone.reset(start)
    for control in controls:
        assert_array_equal(watched.step(control).qvel, alone.step(list(control)).qvel)
        exact, _, _ = watched.jacobians()[0], watched.jacobians(1e-4), watched.forces()
        assert_allclose(watched.jacobians()[0], exact, atol=1e-5 * abs(exact).max())


def test_it_is_a_plant_that_a_controller_can_be_designed_on():
    pole = '<body><joint name="pivot" axis="0 1 0"/><geom pos="0 0 .5" size=".05" mass="1"/></body>'
    plant = contact.Simulator(scene(pole, '<actuator><motor name="motor" joint="pivot"/></actuator>'), 0.01)
    plant.step()
    problem = mpc.Problem(*plant.jacobians(), Q=1.0, R=0.01, horizon=20, Q_terminal="lqr", u_min=-3, u_max=3)
    plant.reset(contact.State([0.3], [0.0]))
    mpc.run_loop(mpc.Controller(problem), plant, period=0.01, plan_step=0.01, duration=8.0, paced=False)
    assert abs(plant.read().x).max() < 1e-3 and list(plant.signals()) == ["pivot", "ctrl.motor", "sim.status"]


def test_mistakes_are_named_and_leave_the_state_alone():
    world, start, _, dt = busy_inputs()
    simulator = contact.Simulator(world, dt)
    simulator.reset(start)
    for call, error, message in [
        (simulator.jacobians, RuntimeError, "none since the reset"),
        (lambda: simulator.step([1.0]), ValueError, r"control must have shape \(2,\)"),
        (lambda: simulator.step(np.array([np.nan, 0])), ValueError, "control must be finite"),
        (lambda: simulator.reset(launched(cube())), ValueError, "qpos must have shape"),
        (lambda: contact.Simulator(world, -1), ValueError, "dt must be positive"),
        (lambda: contact.Simulator(world, model=contact.Dynamic(smooth_motion=True)), ValueError, "exact steps"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert_allclose(simulator.step().qvel, contact.step(world, start, dt=dt).qvel, atol=1e-9)


def test_wild_states_end_in_a_status():
    world, start, _, dt = busy_inputs()
    rng, simulator, seen = np.random.default_rng(0), contact.Simulator(world, dt), set()
    for power in (0, 2, 5, 12, 60, 200):
        for scale in (0.0, 0.02, 10.0**power):
            simulator.reset(
                contact.State(
                    scale * rng.normal(size=start.qpos.shape), 10.0**power * rng.normal(size=start.qvel.shape)
                )
            )
            for _ in range(2):
                state = simulator.step()
                simulator.jacobians(1e-3), simulator.forces()
                assert np.isfinite(state.qvel).all() or state.status == contact.Status.INVALID_DATA
                seen.add(state.status)
    assert {contact.Status.SOLVED, contact.Status.INVALID_DATA} <= seen


COUNTER = """#include <cstdlib>
extern "C" { long allocations; }
void* operator new(std::size_t size) { return ++allocations, std::malloc(size); }
"""
COUNTED = """import ctypes, jax, sys
jax.config.update("jax_enable_x64", True)
from robodiff import contact
from tests.contact.scenes import busy_inputs
from tests.contact.test_curved_shapes import busy_ground
from tests.contact.test_mechanisms import busy_mechanism
count = ctypes.c_long.in_dll(ctypes.CDLL(sys.argv[1]), "allocations")
runs = [
    (contact.Simulator(world, dt), jax.device_get(start), controls.repeat(10, axis=0))
    for world, start, controls, dt, *_ in (busy_inputs(), busy_ground(with_field=True), busy_mechanism())
]
for _ in range(3):
    before = count.value
    for simulator, start, controls in runs:
        simulator.reset(start)
        for control in controls:
            simulator.step(control)
    print(count.value - before)
"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("c++"), reason="it preloads a library")
@pytest.mark.skipif("LD_PRELOAD" in os.environ, reason="the sanitizers have their own allocator")
def test_a_step_allocates_nothing_once_the_arrays_have_grown(tmp_path, pytestconfig):
    library = tmp_path / "counter.so"
    subprocess.run(["c++", "-shared", "-fPIC", "-xc++", "-o", library, "-"], input=COUNTER, text=True, check=True)
    environment, command = os.environ | {"LD_PRELOAD": str(library)}, [sys.executable, "-c", COUNTED, library]
    environment["PYTHONPATH"] = str(pytestconfig.rootpath)
    printed = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=True).stdout
    first, _, last = map(int, printed.split())
    assert first > 0 and last == 0
