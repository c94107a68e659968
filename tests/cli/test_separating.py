"""The commands that write a mixture's sources as the pieces are made."""

import numpy as np
import pytest
import xarray as xr
from audiobayes.audio import HRTF, Clip, example, load, save
from audiobayes.cli import main
from audiobayes.tasks import localization, localize, separate, separation

HER, HIM = (example(name).cut(0.4, 1.6) for name in ("speech", "speech_male"))


def written(folder, command, mixture, *flags):
    save(folder / "mix.wav", mixture)
    assert (
        main([command, str(folder / "mix.wav"), "-o", str(folder), "--sd", str(folder / "sd.wav"), *flags])
        == 0
    )
    return load(folder / "mix.wav")


def assert_the_same_sound(folder, found):
    assert found.images[0].mean.dtype == np.float32  # so there were several pieces
    for index, image in enumerate(found.images):
        np.testing.assert_allclose(load(folder / f"source_{index + 1}.wav").samples, image.mean, atol=1e-6)
    np.testing.assert_allclose(
        load(folder / "sd.wav").samples, np.vstack([one.sd for one in found.images]), atol=1e-6
    )


@pytest.mark.slow
def test_separate_writes_what_the_function_returns(tmp_path, monkeypatch):
    monkeypatch.setattr(separation, "_PIECE_SECONDS", 0.8)
    mixture = written(
        tmp_path,
        "separate",
        Clip([HER.samples + 0.6 * HIM.samples, 0.8 * HIM.samples], 16000),
        "--pan",
        "0",
        "53",
    )
    assert_the_same_sound(tmp_path, found := separate(mixture, pan=[0, 53]))
    np.testing.assert_allclose(load(tmp_path / "mono_2.wav").samples, found.signals[1].mean, atol=1e-6)
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "mfcc.nc")["mean"], found.mfcc.mean)


@pytest.mark.slow
def test_localize_writes_what_the_function_returns(tmp_path, monkeypatch):
    monkeypatch.setattr(localization, "_PIECE_SAMPLES", 2**14)
    ears = HRTF.kemar().place(HER, 30).samples + HRTF.kemar().place(HIM, -45).samples
    mixture = written(tmp_path, "localize", Clip(ears, 16000), "--sources", "2")
    assert_the_same_sound(tmp_path, found := localize(mixture, 2))
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "masks.nc"), found.to_xarray())
