"""Equalities, tendons, actuators and forces on bodies in a step, beside MuJoCo and closed forms."""

import dataclasses

import jax
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff import Pose, contact, rigid, trajopt
from tests.contact.derivatives import assert_back_ends_agree, assert_matches_differences
from tests.contact.scenes import FLOOR, G, free, run, scene
from tests.rigid.mechanisms import ACTUATORS, EQUALITIES, TENDONS, mechanism, random_data, state_of

WRENCH = np.array([1.0, -2, 3, 0.1, 0.2, -0.3])
TARGET = Pose([0.82, 0.3, 1.0], [1, 0.1, 0, 0.2])


def acceleration(world, data, **inputs):
    """The limit of a short step, by extrapolation."""
    steps = 2e-6 * np.arange(1, 6)
    rates = []
    for dt in steps:
        simulator = contact.Simulator(world, dt)
        simulator.reset(state_of(data))
        state = simulator.step(data.ctrl, **inputs)
        rates.append(np.r_[state.qvel - data.qvel, state.act - data.act] / dt)
    return np.array([5, -10, 10, -5, 1]) @ np.array(rates)


@pytest.mark.parametrize(
    "flags",
    [
        "",
        *(f'{name}="disable"' for name in ("gravity", "spring", "damper", "clampctrl")),
        'spring="disable" damper="disable"',
    ],
)
def test_accelerations_are_mujocos(flags):
    world, mj = mechanism(flags=flags)
    for seed in range(8):
        data = random_data(mj, seed)
        data.xfrc_applied[mj.body("hand").id] = WRENCH
        data.mocap_pos, data.mocap_quat = TARGET.position, TARGET.quaternion
        mujoco.mj_forward(mj, data)
        expected = np.r_[data.qacc, data.act_dot]
        found = acceleration(world, data, wrenches={"hand": WRENCH}, mocap={"target": TARGET})
        assert_allclose(found, expected, rtol=0, atol=1e-9 * abs(expected).max())


def test_actuators_can_be_switched_off():
    for option in ('><flag actuation="disable"/>', ' actuatorgroupdisable="2">'):
        world = scene(SLIDER, f'<option{option}</option><actuator><position joint="x" kp="9" group="2"/></actuator>')
        assert contact.Simulator(world).step(np.ones(1)).qvel == 0


@pytest.mark.parametrize("early", ["false", "true"])
def test_activations_follow_mujocos(early):
    world, mj = mechanism(
        actuators=ACTUATORS.replace("dyntype", f'actearly="{early}" dyntype').replace('"-1 1"/><d', '"-.1 .1"/><d')
    )
    data = random_data(mj, 0)
    controls = np.random.default_rng(0).normal(size=(40, mj.nu)) + 3
    path = contact.rollout(world, state_of(data), controls)
    for data.ctrl[:], act in zip(controls, path.act, strict=True):
        mujoco.mj_step(mj, data)
        assert_allclose(act, data.act, atol=1e-12)
    assert len(path) == 4 and jax.device_get(path)._replace(status=0).act.shape == (40, 3)


def test_an_early_activation_acts_in_its_own_step():
    motor = '<actuator><general joint="x" dyntype="integrator" actearly="{}"/></actuator>'
    speeds = [
        contact.Simulator(scene(SLIDER, motor.format(early)), 0.1).step(np.ones(1)).qvel[0]
        for early in ("false", "true")
    ]
    assert speeds == pytest.approx([0, 0.01])


@pytest.mark.parametrize("kind", EQUALITIES)
def test_a_step_obeys_mujocos_equality_with_forces_along_its_jacobian(kind):
    world, mj = mechanism(EQUALITIES[kind])
    simulator = contact.Simulator(world)
    for _ in range(200):
        assert simulator.step().status == 0
    data, dt = mujoco.MjData(mj), simulator.period
    data.qpos, data.qvel = simulator.state.qpos, simulator.state.qvel
    mujoco.mj_forward(mj, data)
    jacobian = data.efc_J.reshape(-1, mj.nv)[: data.ne]
    assert abs(data.efc_pos[: data.ne]).max() < 1e-3
    assert_allclose(jacobian @ simulator.step().qvel, -data.efc_pos[: data.ne] / dt, rtol=0, atol=1e-9)

    # Without implicit terms, the constraint's impulse is all that parts the two velocities.
    bare = dict.fromkeys(
        ("tendon_stiffness", "tendon_damping", "actuator_kp", "actuator_kv", "dof_damping", "actuator_gain_slopes")
    )
    held, loose = (
        contact.Simulator(dataclasses.replace(own, **{name: 0 * getattr(own, name) for name in bare}))
        for own in (world, mechanism()[0])
    )
    held.reset(state_of(data)), loose.reset(state_of(data))
    impulse = np.zeros(mj.nv)
    mujoco.mj_mulM(mj, data, impulse, held.step().qvel - loose.step().qvel)
    assert abs(impulse).max() > 1e-5
    assert_allclose(jacobian.T @ np.linalg.lstsq(jacobian.T, impulse)[0], impulse, rtol=0, atol=1e-9)


def busy_mechanism():
    """With a closed chain, a weld to a mocap body, and a tendon with friction at its limit."""
    tendons = TENDONS.replace('name="sum"', 'name="sum" frictionloss=".05" range=".12 1" margin=".001"')
    equalities = EQUALITIES["connect"] + EQUALITIES["joint"] + '<weld body1="target" body2="drone" solref=".2 1"/>'
    world, mj = mechanism(
        equalities, tendons=tendons, actuators=ACTUATORS.replace("dyntype", 'actearly="true" dyntype', 1)
    )
    data = random_data(mj, 3, spread=0.002)
    return (
        world,
        state_of(data),
        np.outer(np.linspace(1, 2, 6), data.ctrl),
        np.float64(0.004),
        {"mocap": {"target": TARGET}, "wrenches": {"hand": WRENCH}},
    )


@pytest.mark.parametrize(
    "model", [contact.Dynamic(), contact.Quasistatic(regularization=1.0)], ids=["dynamic", "quasistatic"]
)
def test_each_parameter_and_input_has_the_derivative_of_central_differences(model):
    assert_matches_differences(model, busy_mechanism(), least_used=38)


@pytest.mark.parametrize("kind", ["weld", "weld sites", "connect sites", "tendon"])
def test_so_it_has_with_other_equalities(kind):
    world, mj = mechanism(EQUALITIES[kind])
    simulator, control = contact.Simulator(world), random_data(mj, 1).ctrl
    for _ in range(100):
        state = simulator.step(control)
    assert_matches_differences(
        contact.Dynamic(), (world, state, np.tile(control, (3, 1)), np.float64(0.002), {}), least_used=30
    )


@pytest.mark.slow
def test_the_back_ends_agree():
    assert_back_ends_agree(contact.Dynamic(), busy_mechanism())


def test_a_simulator_has_the_jacobians_of_its_activations():
    world, mj = mechanism()
    data, simulator = random_data(mj, 2), contact.Simulator(world)

    def later(change):
        dq, dv, da, du = np.split(change, np.cumsum([mj.nv, mj.nv, mj.na]))
        qpos = data.qpos.copy()
        mujoco.mj_integratePos(mj, qpos, dq, 1)
        simulator.reset(contact.State(qpos, data.qvel + dv, act=data.act + da))
        state = simulator.step(data.ctrl + du)
        return np.r_[state.qvel, state.act]

    steps = 1e-6 * np.eye(2 * mj.nv + mj.na + mj.nu)
    expected = np.array([later(step) - later(-step) for step in steps]).T / 2e-6
    later(0 * steps[0])
    assert_allclose(np.hstack(simulator.jacobians())[mj.nv :], expected, atol=1e-6)
    assert len(simulator.read().x) == 2 * mj.nv + mj.na


def four_bar(tilt):
    """A parallelogram of rods of 1 kg that hangs from the world, so that its coupler stays level."""
    rod = '<inertial pos="{}" mass="1" diaginertia=".02 .02 .02"/>'
    hinge = f'<joint axis="0 1 0"/>{rod}'
    bodies = f"""<body euler="0 0 {tilt}">
      <body>{hinge.format("0 0 -.25")}<body name="coupler" pos="0 0 -.5">{hinge.format(".15 0 0")}</body></body>
      <body name="rocker" pos=".3 0 0">{hinge.format("0 0 -.25")}</body></body>"""
    return scene(bodies, '<equality><connect body1="coupler" body2="rocker" anchor=".3 0 0"/></equality>')


@pytest.mark.parametrize("tilt", [0, 37])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_four_bar_linkage_swings_as_a_pendulum_and_does_not_drift(tilt, dtype):
    start = contact.State(np.array([0.05, -0.05, 0.05], dtype), np.zeros(3, dtype))
    path = run(four_bar(tilt), start, dt=0.002, controls=10_000)
    frequency = np.sqrt(G * (2 * 0.25 + 0.5) / (2 * (0.02 + 0.25**2) + 0.5**2)) * (1 - 0.05**2 / 16)
    assert_allclose(path.qpos[:, 0], 0.05 * np.cos(frequency * 0.002 * (np.arange(10_000) + 1.5)), atol=2e-5)
    assert_allclose(path.qpos[:, 1:], path.qpos[:, :1] * [-1, 1], atol=1e-6)


def test_a_fast_crank_keeps_its_chain_closed():
    link = '<joint axis="0 1 0"/><geom type="capsule" fromto="0 0 0 {}" size=".01" contype="0"/>'
    bodies = f"""<body>{link.format("0 0 .1")}<body name="coupler" pos="0 0 .1">{link.format(".4 0 .2")}<site name="a"
      pos=".4 0 .2"/></body></body>
      <body name="rocker" pos=".4 0 0">{link.format("0 0 .3")}<site name="b" pos="0 0 .3"/></body>"""
    world = scene(
        bodies.replace("<joint", '<joint name="crank"', 1),
        '<equality><connect site1="a" site2="b"/></equality><actuator><velocity joint="crank" kv="5"/></actuator>',
    )
    path = run(world, dt=0.002, controls=np.full((5000, 1), 30.0))
    a, b = (jax.vmap(lambda qpos, name=name: rigid.pose(world, qpos, name).position)(path.qpos) for name in "ab")
    gaps = np.linalg.norm(a - b, axis=1)
    assert path.qpos[-1, 0] > 280 and gaps.max() < 4e-4 and gaps[-1000:].max() < 1.01 * gaps[:1000].max()


SLIDER = '<body name="cart"><joint name="x" type="slide" axis="1 0 0"/><geom size=".1" mass="1"/></body>'


@pytest.mark.parametrize("backend", ["native", "jax"])
def test_equalities_that_contradict_each_other_give_way_and_say_so(backend):
    both = "".join(f'<joint joint1="x" polycoef="{place} 0 0 0 0"/>' for place in (0.01, 0.03))
    path = run(
        scene(SLIDER, f"<equality>{both}</equality>"),
        worst=contact.Status.RECOVERED,
        model=contact.Dynamic(backend=backend),
    )
    assert path.qpos[-1, 0] == pytest.approx(0.02) and path.status.min() == contact.Status.RECOVERED


def test_a_tendon_holds_a_weight_at_its_limit_and_by_its_friction():
    weight = (
        '<site name="a"/><body pos="0 0 -.5"><joint type="slide"/><geom size=".1" mass="2"/><site name="b"/></body>'
    )
    rope = '<tendon><spatial name="rope" range="0 .7" margin=".01"><site site="a"/><site site="b"/></spatial></tendon>'
    world = scene(weight, rope)
    assert run(world).qpos[-1, 0] == pytest.approx(-0.19, abs=1e-9)
    assert run(world.set(dry_friction={"rope": 2.01 * G})).qpos[-1, 0] == pytest.approx(0, abs=1e-9)
    assert run(world.set(dry_friction={"rope": 1.5 * G})).qvel[9, 0] == pytest.approx(-G / 4 * 0.05)


def test_a_joint_stops_at_its_margin_unless_limits_are_off():
    falling = '<body><joint type="slide" range="-.1 1" margin=".02" frictionloss="1"/><geom size=".1" mass="1"/></body>'
    assert run(scene(falling)).qpos[-1, 0] == pytest.approx(-0.08, abs=1e-9)
    for flag, weight in (("limit", G - 1), ("constraint", G)):
        assert run(scene(falling, f'<option><flag {flag}="disable"/></option>')).qvel[-1, 0] == pytest.approx(
            -weight * 1.5
        )


def test_a_damping_that_is_set_later_obeys_the_force_limit():
    world = scene(SLIDER, '<actuator><motor joint="x" forcerange="-1 1"/></actuator>').set(kv={"x": 10})
    assert run(world, contact.State([0.0], [2.0]), controls=100).qvel[-1, 0] == pytest.approx(1.5)


def test_a_body_follows_a_mocap_body_as_in_mujoco():
    bodies = free("box", 'type="box" size=".1 .1 .1"', "0 0 1") + '<body name="hand" mocap="true" pos="0 0 1"/>'
    world = scene(bodies, '<equality><weld body1="hand" body2="box"/></equality>')
    mj, poses = world.to_mujoco(), Pose(np.linspace([0, 0, 1], [0.3, 0, 1.1], 500), angle=np.linspace(0, 1, 500))
    data, path = mujoco.MjData(mj), run(world, dt=0.002, controls=500, mocap={"hand": poses})
    for data.mocap_pos[0], data.mocap_quat[0], qpos in zip(poses.position, poses.quaternion, path.qpos, strict=True):
        mujoco.mj_step(mj, data)
        assert_allclose(qpos, data.qpos, atol=5e-3)
    assert_allclose(qpos, data.qpos, atol=1e-3)


def test_a_mocap_body_pushes_what_it_meets():
    paddle = '<body name="paddle" mocap="true" pos="-.06 0 .05"><geom type="box" size=".01 .1 .04"/></body>'
    simulator = contact.Simulator(
        scene(FLOOR + free("box", 'type="box" size=".05 .05 .05" friction=".3"', "0 0 .05") + paddle)
    )
    for x in np.arange(1, 301) * 0.001:
        state = simulator.step(mocap={"paddle": Pose([x - 0.06, 0, 0.05])})
    assert state.status == 0 and state.qpos[0] == pytest.approx(0.3, abs=1e-6)


def test_a_wrench_lasts_one_step_of_a_simulator():
    simulator = contact.Simulator(scene(SLIDER), 0.1)
    assert [simulator.step(wrenches=given).qvel[0] for given in (None, {"cart": WRENCH}, None)] == pytest.approx(
        [0, 0.1, 0.1]
    )


@pytest.mark.parametrize(
    ("inputs", "error", "message"),
    [
        ({"wrenches": {"lid": WRENCH}}, ValueError, "no body named 'lid'"),
        ({"wrenches": {"hand": WRENCH[:3]}}, ValueError, "a force and a torque"),
        ({"wrenches": {"hand": np.nan * WRENCH}}, ValueError, "must be finite"),
        ({"wrenches": {"hand": [WRENCH] * 2}}, ValueError, "batch"),
        ({"wrenches": WRENCH}, TypeError, "dict by the names"),
        ({"mocap": {"hand": TARGET}}, ValueError, "no mocap body named 'hand'; it has target"),
        ({"mocap": {"target": np.ones(7)}}, TypeError, "robodiff.Pose"),
    ],
)
def test_bad_inputs_are_named(inputs, error, message):
    world = mechanism()[0]
    for step in (contact.Simulator(world).step, lambda **given: contact.step(world, world.initial_state(), **given)):
        with pytest.raises(error, match=message):
            step(**inputs)


def test_a_state_has_a_leaf_for_activations_only_where_there_are_some():
    key = '<keyframe><key name="up" qpos="1" qvel="2" act="3"/></keyframe>'
    world = scene(SLIDER, f'<actuator><general joint="x" dyntype="integrator"/></actuator>{key}')
    assert [leaf.tolist() for leaf in jax.tree.leaves(world.initial_state("up"))] == [[1], [2], 0, [3]]
    assert len(jax.tree.leaves(contact.step(scene(SLIDER), scene(SLIDER).initial_state()))) == 3
    last, _ = jax.lax.scan(
        lambda state, u: (contact.step(world, state, u, 0.1), None), world.initial_state(), np.ones((5, 1))
    )
    assert last.act == pytest.approx(0.5)
    dynamics = trajopt.Dynamics.from_scene(world, 0.1)
    assert_allclose(dynamics.difference(last, dynamics.integrate(last, np.arange(3.0))), [0, 1, 2], atol=1e-12)
