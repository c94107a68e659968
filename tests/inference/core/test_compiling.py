import jax
import jax.numpy as jnp
import numpy as np
import pytest
from audiobayes.inference.core import compiling
from audiobayes.inference.core.compiling import apart, compiled, hastily, traced
from audiobayes.inference.core.program import Program
from audiobayes.models import GTF
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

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


@pytest.mark.parametrize("polished", [False, True])
def test_the_compiler_takes_the_settings_that_a_user_would_get(monkeypatch, polished):
    """The tests give theirs through the environment."""
    monkeypatch.delenv("XLA_FLAGS")
    np.testing.assert_allclose(compiled(lambda x: x**3 - 7, X, polished=polished)(X), X**3 - 7, rtol=1e-6)


def test_a_failed_compilation_is_raised_at_the_call_and_tried_again(monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr("audiobayes.inference.core.compiling.hastily", fail)
        failing = compiled(lambda x: x**5 - 11, X)
    with pytest.raises(MemoryError):
        failing(X)
    np.testing.assert_allclose(compiled(lambda x: x**5 - 11, X)(X), X**5 - 11, rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "calls", "brief"),
    [
        (lambda x: x * 13.5, 1, True),
        (lambda x: x * 14.5, 10**9, False),
        (lambda x: lax.scan(lambda y, _: (y / 15.5, None), x, length=10**5)[0], 10**3, False),
        (lambda x: lax.while_loop(lambda y: y[0] < 9, lambda y: y + 16.5, x), 1, False),
    ],
)
def test_only_work_that_is_known_to_be_brief_goes_unoptimised(monkeypatch, function, calls, brief):
    asked = []
    monkeypatch.setattr(compiling, "hastily", lambda code, brief: asked.append(brief) or hastily(code, brief))
    np.testing.assert_allclose(compiled(function, X, calls=calls)(X), function(X))
    assert asked == [brief]


def test_a_setting_that_the_user_chose_is_left_alone(monkeypatch):
    monkeypatch.setenv(
        "XLA_FLAGS", "--xla_backend_optimization_level=3 --xla_llvm_disable_expensive_passes=true"
    )
    assert "xla_backend_optimization_level" not in compiling.haste()


def test_a_stage_set_apart_keeps_its_values_and_its_branch():
    def whole(x):
        return apart(lambda: {"twice": 2 * x})["twice"] + 1

    code = jax.jit(jax.vmap(whole)).lower(X).compile()
    np.testing.assert_array_equal(code(X), 2 * X + 1)
    assert "conditional(" in code.as_text()
