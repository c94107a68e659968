import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from audiobayes.inference.core import compiling
from audiobayes.inference.core.compiling import compiled, traced, unfused
from audiobayes.inference.core.program import Program
from audiobayes.models import GTF
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.extend.backend import get_backend

X = np.arange(4.0)
FORMS = [
    lambda k: lambda x: x * (k + 0.5),
    lambda k: lambda x: x ** (k + 1),
    lambda k: lambda x: jnp.roll(x, k),
    lambda k: jax.jit(lambda x: x + k * np.arange(4.0)),
    lambda k: lambda x: lax.scan(lambda total, one: (total + k * one, total), 0.0, x)[1],
    lambda k: lambda x: lax.cond(x[0] < 1, lambda: x + k, lambda: x),
    lambda k: lambda x: jax.nn.relu(x - k),
    lambda k: lambda x: [x, -x, x + x][k] - x * x,
]


@settings(max_examples=60)
@given(st.sampled_from(FORMS), st.integers(0, 2))
def test_functions_that_differ_anywhere_never_share_an_answer(form, number):
    np.testing.assert_allclose(compiled(form(number), X)(X), form(number)(X))


def test_functions_that_differ_only_in_their_arrays_share_their_code():
    first, second = (traced(lambda x, data=data: jax.nn.relu(x * data).sum(), X) for data in (X + 1, X - 1))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert (first(X), second(X)) == (20, 8)


def test_steps_that_no_output_needs_do_not_tell_functions_apart():
    first, second = (traced(lambda x, n=n: [x + 1, x.sum() * np.arange(n)][0], X) for n in (5, 6))
    assert jax.tree.structure(first) == jax.tree.structure(second)


def test_clips_of_about_the_same_length_share_the_code_of_the_fft_likelihood(x64, noisy):
    at = {"frequency_hz": [250.0], "bandwidth_hz": [50.0], "level_db": [-20.0], "noise_db": -17.0}
    at = {name: np.array(value) for name, value in at.items()}
    programs = [Program(GTF(1), noisy.cut(0, seconds)) for seconds in (0.14, 0.25)]
    first, second = (traced(program.log_density, at) for program in programs)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    np.testing.assert_allclose(first.func(*second.args, at), programs[1].log_density(at), rtol=1e-12)


@pytest.mark.parametrize("optimised", [False, True])
def test_the_compiler_takes_the_settings_that_a_user_would_get(monkeypatch, optimised):
    """The tests give theirs through the environment."""
    monkeypatch.delenv("XLA_FLAGS")
    np.testing.assert_allclose(compiled(lambda x: x**3 - 7, X, optimised=optimised)(X), X**3 - 7, rtol=1e-6)


def test_a_setting_that_the_user_chose_is_left_alone(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    ours = compiling.compiler_options()
    del ours["xla_disable_hlo_passes"]
    monkeypatch.setenv("XLA_FLAGS", "--xla_disable_hlo_passes=algsimp")
    assert compiling.compiler_options() == ours


def test_an_unfused_stage_keeps_its_values_and_its_branch():
    def whole(x):
        return unfused(lambda: {"twice": 2 * x})["twice"] + 1

    code = jax.jit(jax.vmap(whole)).lower(X).compile()
    np.testing.assert_array_equal(code(X), 2 * X + 1)
    assert "conditional(" in code.as_text()


def test_dropped_executables_are_freed():
    jax.clear_caches()
    gc.collect()
    before = len(get_backend().live_executables())
    for size in range(1, 3 * compiling._KEPT):
        compiling.once(lambda values: values + 1, np.ones(size, np.float32))
    gc.collect()
    assert len(get_backend().live_executables()) <= before + 2 * compiling._KEPT
