"""Results pass through joblib and Dask, and still draw."""

import pickle

import numpy as np
import pytest
from audiobayes.audio import HRTF, Clip, example
from audiobayes.inference import mfcc
from audiobayes.models import GTF, ISNMF
from audiobayes.tasks import decompose, denoise, inpaint, localize, pieces, recognize, separate

HER, HIM = (example(name).cut(0.5, 1.0) for name in ("speech", "speech_male"))
MIXTURE = Clip([HER.samples + 0.6 * HIM.samples, 0.8 * HIM.samples], 16000)
DEAD_CHANNEL = Clip([HER.samples, np.zeros(len(HER))], 16000)


def again(result):
    return pickle.loads(pickle.dumps(result))


def same_draws(one, other):
    np.testing.assert_array_equal(one.mean, other.mean)
    np.testing.assert_array_equal(one.draws(2, seed=1), other.draws(2, seed=1))
    assert np.ptp(other.draws(2), axis=0).any()


@pytest.mark.parametrize(
    "task",
    [
        lambda: denoise(DEAD_CHANNEL),
        lambda: denoise(HER, noise_sd=0.01, model=ISNMF(2), method="mu"),
        lambda: inpaint(HER, (0.2, 0.205)),
        lambda: inpaint(HER.cut(0, 0.1), (0.02, 0.025), model=GTF(bands=2)),
    ],
)
@pytest.mark.parametrize("piece_seconds", [33.0, 0.35])
@pytest.mark.slow
def test_restorations(task, piece_seconds, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_SECONDS", piece_seconds)
    monkeypatch.setattr(pieces, "_OVERLAP_SECONDS", 0.02)
    same_draws(found := task(), again(found))


@pytest.mark.slow
def test_separations():
    same_draws((found := separate(MIXTURE, pan=[0, 53])).images[1], again(found).images[1])
    head = HRTF.kemar()
    ears = Clip(head.place(HER, 30).samples + head.place(HIM, -45).samples, 16000)
    same_draws((found := localize(ears, 2)).signals[0], again(found).signals[0])


@pytest.mark.slow
def test_posteriors_and_analyses():
    (posterior,) = denoise(HER, noise_sd=0.01, model=ISNMF(2), method="mu", keep_posteriors=True).posteriors
    same_draws(posterior.signal, again(posterior).signal)
    np.testing.assert_array_equal(mfcc(again(posterior)).mean, mfcc(posterior).mean)
    assert again(found := recognize(HER, [57])).probabilities.equals(found.probabilities)
    assert again(found := decompose(HER)).to_xarray().equals(found.to_xarray())
