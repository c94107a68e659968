"""The engine's draws depend on the key and on nothing else."""

import jax
import numpy as np
import pytest
from audiobayes.inference import threads
from audiobayes.inference.methods import engine
from audiobayes.inference.methods.engine import Engine, Kernel, Schedule
from hypothesis import given, settings
from hypothesis import strategies as st


def walk(drift):
    def step(key, state):
        place, count = state
        return (place + drift + jax.random.normal(key), count + 1), {
            "seventh": count % 7 == 6,
            "count": count + 1,
        }

    return Kernel(
        lambda _, start: (start, np.int32(0)),
        step,
        lambda state: state[0],
        lambda key, place: (place, jax.random.uniform(key)),
    )


THREADED, VECTORISED = Engine(walk), Engine(walk, vectorised=True)


def run(driver, schedule):
    with jax.enable_x64(True):
        keys = engine.keys(jax.random.key(0), 3)
        return list(driver.run([driver.begin(float(at), 5.0, key, schedule) for at, key in enumerate(keys)]))


@settings(max_examples=25)
@given(st.integers(0, 25), st.integers(1, 25), st.integers(1, 13), st.sampled_from([THREADED, VECTORISED]))
def test_any_schedule_picks_from_the_same_path(warmup, draws, thinning, driver):
    schedule = Schedule(warmup, draws, thinning)
    picked = np.arange(warmup + thinning, schedule.steps + 1, thinning)
    for one, path in zip(run(driver, schedule), run(THREADED, Schedule(0, schedule.steps)), strict=True):
        np.testing.assert_allclose(one.described, np.array(path.described)[:, picked - 1], rtol=1e-12)
        np.testing.assert_array_equal(one.info["count"], picked)
        np.testing.assert_array_equal(one.info["seventh"], picked // 7 > (picked - thinning) // 7)
        assert (one.start, one.chain.steps) == (5.0, schedule.steps)


def test_a_chain_goes_on_where_it_stopped_whatever_the_cores_and_the_length_of_a_call(monkeypatch):
    whole, first = run(THREADED, Schedule(4, 30)), run(THREADED, Schedule(4, 13))
    monkeypatch.setattr(threads, "cores", lambda: 1)
    monkeypatch.setattr(engine, "_CALL_SECONDS", 0.0)
    rest = THREADED.run(one.chain._replace(schedule=Schedule(0, 17)) for one in first)
    for one, before, after in zip(whole, first, rest, strict=True):
        np.testing.assert_array_equal(one.described, np.hstack([before.described, after.described]))


def test_each_chain_has_its_own_context_and_key():
    steps = np.diff([one.described[0] for one in run(THREADED, Schedule(0, 401))])
    assert steps.mean(axis=1) == pytest.approx([0, 1, 2], abs=4 / 400**0.5)
    assert abs(np.corrcoef(steps)[np.triu_indices(3, 1)]).max() < 4 / 400**0.5
