"""A user's own NumPyro function, with the habits of a notebook."""

import pickle

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from audiobayes.audio import InputError
from audiobayes.evaluation import compare, diagnose
from audiobayes.inference import Posterior, fit
from numpyro import handlers
from numpyro.infer import AIES, ESS

Y = np.random.default_rng(0).normal(3, 1, 40)
SETTINGS = {"sd": 1.0}
BRIEF = {"chains": 2, "draws": 200, "warmup": 100}


def mean_of(y):
    mean = numpyro.sample("mean", dist.Normal(0, 100))
    with numpyro.plate("point", len(y)):
        numpyro.sample("y", dist.Normal(mean, SETTINGS["sd"]), obs=y)


def line(y, x):
    numpyro.sample("y", dist.Normal(numpyro.sample("slope", dist.Normal(0, 100)) * x), obs=y)


def spoiled(value, at=7):
    return np.where(np.arange(40) == at, value, Y)


@pytest.mark.parametrize("method", ["nuts", "svi", "map"])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (spoiled(np.nan), r"data holds NaN at index \[7\]"),
        (spoiled(np.inf), r"an infinity at index \[7\]"),
        ([*Y[:7], None], r"NaN at index \[7\]"),
        (Y[:, None], "counted 40 times"),
    ],
)
def test_data_that_would_spoil_the_fit_are_named(data, message, method):
    with pytest.raises(InputError, match=message):
        fit(mean_of, data, method)


def test_a_nan_in_a_predictor_is_named_wherever_it_comes_from():
    with pytest.raises(InputError, match=r"argument x holds NaN at index \[7\]"):
        fit(line, Y, "nuts", x=spoiled(np.nan))
    with pytest.raises(InputError, match="NaN"):
        fit(lambda y: line(y, spoiled(np.nan)), Y, "nuts", **BRIEF)


def test_a_nan_that_the_program_masks_is_no_fault():
    def masked_data(y):
        mean = numpyro.sample("mean", dist.Normal(0, 100))
        numpyro.sample("y", dist.Normal(mean).mask(~np.isnan(y)), obs=y)

    found = fit(masked_data, spoiled(np.nan), "map").estimate["mean"]
    assert found == pytest.approx(np.delete(Y, 7).mean(), abs=1e-3)


def test_data_that_are_counted_several_times_get_a_warning():
    with pytest.warns(UserWarning, match="counted 3 times"):
        assert fit(line, Y[:, None], "map", x=np.ones(3)).warnings


@pytest.mark.parametrize("form", [list, tuple, pd.Series, xr.DataArray])
def test_lists_and_labelled_arrays_are_data(form, tmp_path):
    fit(mean_of, form(Y.tolist()), "map").save(tmp_path / "a.nc")
    assert Posterior.load(tmp_path / "a.nc", mean_of).estimate["mean"] == pytest.approx(Y.mean(), abs=1e-3)


def test_a_function_that_wants_a_table_gets_one():
    table = pd.DataFrame({"y": Y, "x": 1.0})
    for function in (lambda t: line(t.y.to_numpy(), t.x.to_numpy()), lambda t: line(t["y"], t["x"])):
        assert fit(function, table, "map").estimate["slope"] == pytest.approx(Y.mean(), abs=1e-3)


def test_a_fit_keeps_its_data_and_notices_a_changed_program(tmp_path, monkeypatch):
    data = Y.copy()
    posterior = fit(mean_of, data, "nuts", **BRIEF)
    before = compare({"fit": posterior}).elpd.item()
    data += 1
    assert compare({"fit": posterior}).elpd.item() == before

    monkeypatch.setitem(SETTINGS, "sd", 5.0)
    posterior.save(tmp_path / "a.nc")
    for stale in (
        posterior,
        Posterior.load(tmp_path / "a.nc", mean_of),
        pickle.loads(pickle.dumps(posterior)),
    ):
        with pytest.raises(InputError, match=r"no longer gives the density.*'y'"):
            compare({"fit": stale})
    for use in (diagnose, lambda one: one.to_arviz(posterior_predictive=True)):
        with pytest.raises(InputError, match="no longer gives"):
            use(posterior)
    assert posterior.summary()["mean"].item() == pytest.approx(Y.mean(), abs=0.05)

    monkeypatch.setitem(SETTINGS, "sd", 1.0)
    assert compare({"fit": Posterior.load(tmp_path / "a.nc", mean_of)}).elpd.item() == pytest.approx(before)


def test_scoped_names_are_saved_and_exported(tmp_path):
    def scoped(y):
        with handlers.scope(prefix="take"):
            mean_of(y)

    posterior = fit(scoped, Y, "nuts", **BRIEF)
    posterior.save(tmp_path / "a.nc", log_likelihood=True)
    loaded = Posterior.load(tmp_path / "a.nc", scoped)
    np.testing.assert_array_equal(loaded.draws["take/mean"], posterior.draws["take/mean"])
    assert loaded.dims["take/y"] == ("take/point",)
    assert compare({"fit": loaded}).elpd.item() == pytest.approx(compare({"fit": posterior}).elpd.item())
    assert len(loaded.to_arviz(log_likelihood=True).posterior.data_vars) == 1


@pytest.mark.parametrize("kernel", [AIES, ESS])
def test_ensemble_kernels(kernel):
    def with_scale(y):
        scale = numpyro.sample("scale", dist.LogNormal(0, 0.01))
        numpyro.deterministic("variance", scale**2)
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, 100)), scale), obs=y)

    posterior = fit(with_scale, Y, kernel(with_scale))
    draws, error = posterior.draws["mean"], 40**-0.5 / posterior.convergence.ess_min**0.5
    assert draws.mean() == pytest.approx(Y.mean(), abs=4 * error)
    assert draws.std() == pytest.approx(40**-0.5, abs=4 * error)
    assert posterior.draws["variance"].shape == draws.shape
    assert diagnose(posterior).ok
