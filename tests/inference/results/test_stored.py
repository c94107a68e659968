"""Files of each format, as a release wrote them."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from audiobayes.audio import InputError, example
from audiobayes.evaluation import diagnose
from audiobayes.inference import Posterior, fit
from audiobayes.inference.kernels.binaural import with_neighbours
from audiobayes.inference.results.sources import infer_sources
from audiobayes.models import AR, Instruments, LocalGaussian, SpicMap
from audiobayes.tasks import recognize, separation
from numpyro.infer.util import log_density

STORED = Path(__file__).parents[2] / "stored"
RECORDED = json.loads((STORED / "posteriors_v1.json").read_text())  # what that release read from each file


@pytest.mark.parametrize("name", RECORDED)
def test_a_posterior_of_every_model_opens_and_its_program_has_the_same_density(x64, name):
    old, recorded = Posterior.load(STORED / f"{name}_v1.nc"), RECORDED[name]
    assert {site: value.sum() for site, value in old.estimate.items()} == pytest.approx(recorded["sums"])
    first = {site: value[0, 0] for site, value in old.chains.items() if site in old.program.names("latent")}
    density = jax.jit(lambda values: log_density(old.model, (old.data,), old.inputs, values)[0])(first)
    assert float(density) == pytest.approx(recorded["log_density"], rel=1e-9)
    if "signal" in recorded:
        # That release gave a mixture's sources with the corrections that now belong to separate and localize.
        options = {"refine": with_neighbours} if name == "binaural" else {}
        signal = old.signal or infer_sources(old.program, [old.basis], **options).signals[0]
        narrowing = separation.VARIANCE_SHARE**0.5 if name.startswith("local-gaussian") else 1
        assert [np.abs(signal.mean).sum(), narrowing * signal.sd.sum()] == pytest.approx(recorded["signal"])


def test_a_posterior_of_format_2_opens_whole_and_can_start_a_fit():
    old = Posterior.load(STORED / "posterior_v2.nc")
    np.testing.assert_allclose(old.estimate["frequency_hz"], [230.79870122, 751.42051948])
    assert [old.r_hat_max, old.identified["signal"].sum(), old.signal.sd.sum()] == pytest.approx(
        [3.80737663, -7.12074353, 1.10750997]
    )
    (problem,) = diagnose(old, loo=False).problems  # its saved warning is not told twice
    assert "disagree" in problem
    with pytest.raises(InputError, match="init=posterior"):
        old.extend(10)
    found = fit(old.model, old.data, "map", init=old).estimate["frequency_hz"]
    np.testing.assert_allclose(found, old.estimate["frequency_hz"], rtol=0.1)


def test_a_posterior_of_format_3_goes_on():
    stored = Posterior.load(STORED / "posterior_v3.nc")
    assert (stored.model, stored.size, stored.runs) == (AR(1), (2, 8), 1)
    with pytest.warns(UserWarning, match="by gibbs"):
        longer = stored.extend(8).draws["coefficients"]
    np.testing.assert_array_equal(longer[:, :8], stored.draws["coefficients"])
    assert longer[:, 8:].mean() == pytest.approx(longer[:, :8].mean(), abs=0.2)


def test_a_mixtures_posterior():
    old = Posterior.load(STORED / "sources_v1.nc")
    assert old.model == LocalGaussian(pan=(10, 50, 80), components=2, spatial="free")
    np.testing.assert_allclose(old.moments["variance"].sum(), 345.395553)
    np.testing.assert_allclose(old.sources.signals[0].mean[:2], [0.44236449, -0.35141174], rtol=1e-6)


def test_a_map():
    old = SpicMap.load(STORED / "map_v1.nc")
    np.testing.assert_array_equal(old.directions, [[0, -40], [-160, 0]])
    np.testing.assert_allclose(old.level[1, 100], 0.7861832, rtol=1e-6)


def test_instruments_of_format_1_keep_their_decay_and_are_judged_by_their_attack(tmp_path):
    Instruments.load(STORED / "instruments_v1.nc").save(tmp_path / "again.nc")
    old = Instruments.load(tmp_path / "again.nc")
    np.testing.assert_allclose(old.dynamics[1], [-1.63310719, 0.6319745], rtol=1e-6)
    np.testing.assert_allclose([one[1] for one in old.traits], [[0.6319745], old.dynamics_sd[1:]], rtol=1e-6)
    assert recognize(example("flute"), [81], instruments=old).present.idxmax() == "flute"


@pytest.mark.parametrize("version", [2, 3])
def test_instruments_of_later_formats(version):
    stored = Instruments.load(STORED / f"instruments_v{version}.nc")
    np.testing.assert_allclose(stored.dynamics_scale.sum(), 3.1727511, rtol=1e-6)
    assert recognize(example("flute"), [81], instruments=stored).present.idxmax() == "flute"
