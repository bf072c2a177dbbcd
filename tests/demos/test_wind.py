import jax
import mujoco
import numpy as np
import pytest

from robodiff import bilevel
from robodiff.cli import main
from robodiff.demos import wind
from robodiff.robots import arm


@pytest.fixture(autouse=True)
def small_and_unoptimised(monkeypatch):
    for name, value in {"STEPS": 4, "DT": 0.75, "TIMES": 0.75 * np.arange(5), "GUARDED": np.arange(5) == 2}.items():
        monkeypatch.setattr(wind, name, value)
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.mark.slow
def test_plans_lower_the_load_that_mujoco_and_a_closed_form_find(monkeypatch, tmp_path):
    results, plan = [], wind.plan
    monkeypatch.setattr(wind, "plan", lambda *arguments: results.append(plan(*arguments)) or results[-1])
    assert main(["demo", "wind", "--headless", "--out", str(tmp_path)]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"replay.html", "gust.png"}

    model, loads = wind.make_model(), []
    data = mujoco.MjData(model)
    for result in results:
        motion, upward = result.lower["motion"], []
        np.testing.assert_allclose(motion.angles[[0, -1]], [wind.START, wind.GOAL], atol=1e-7)
        for data.qpos[:] in motion.angles:
            mujoco.mj_forward(model, data)
            upward.append(abs(data.body(arm.TOOL).xmat[8]))
            assert data.ncon == 0
        upward = np.minimum(upward, 1)
        loads.append(np.where(upward < 0.5, 2, upward + np.sqrt(3 - 3 * upward**2)))
        tilted = upward < np.cos(np.radians(5))
        np.testing.assert_allclose(motion.loads[tilted], loads[-1][tilted], atol=1e-7)
        assert np.all(motion.loads > loads[-1] - 1e-7) and np.all(motion.loads < loads[-1] + 0.075 + 1e-7)
    ignored, as_cost, as_constraint = (load[2] for load in loads)
    assert ignored > 1.9 and as_cost < 1.1 and as_constraint == pytest.approx(wind.LIMIT, abs=1e-6)


def test_a_failed_plan_is_a_failure(monkeypatch, capsys):
    failed = bilevel.Result(np.zeros(28), 0.0, 1.0, None, bilevel.Status.MAX_ITER, "Iteration limit reached", 200, 0)
    monkeypatch.setattr(wind, "plan", lambda *_: failed)
    assert wind.main(headless=True) == 1
    assert "FAILED to plan with the gust ignored: Iteration limit" in capsys.readouterr().out
