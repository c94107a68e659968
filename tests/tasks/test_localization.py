import json
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest
from audiobayes.audio import HRTF, Clip, InputError, example, load, resample, save
from audiobayes.audio.sofa import nearest, unit_vectors
from audiobayes.cli import main
from audiobayes.evaluation import snr
from audiobayes.evaluation.measures import baselines
from audiobayes.inference import fit
from audiobayes.models import BinauralMixture, SpicMap
from audiobayes.tasks import localization, localize, pieces
from edits import edited

PLACES = [(50, 20), (-30, -10)]
IMAGES = np.array(
    [
        HRTF.kemar().place(Clip(voice / voice.std(), 16000), *place).samples
        for voice, place in zip(
            (example(name).cut(0.5, 2).samples for name in ("speech", "speech_male")), PLACES, strict=True
        )
    ]
)
MIX = Clip(0.05 * (IMAGES.sum(axis=0) + np.random.default_rng(0).normal(0, 0.02, IMAGES.shape[1:])), 16000)


def test_the_command_counts_locates_and_separates_at_another_rate(tmp_path, capsys):
    save(tmp_path / "mix.wav", resample(MIX, 44100))
    assert main(["localize", str(tmp_path / "mix.wav"), "-o", str(tmp_path), "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert [(row["azimuth"], row["elevation"]) for row in record["sources"]] == PLACES
    assert [row["sources"] for row in record["comparison"] if row["chosen"]] == [2]
    for row, image, duet in zip(
        record["sources"],
        0.05 * IMAGES,
        (max(snr(0.05 * one, part) for part in baselines.duet(MIX, 2)) for one in IMAGES),
        strict=True,
    ):
        assert row["probability"] > 0.9
        assert snr(image, load(row["file"], rate=16000)) > max(8, duet)


@pytest.mark.slow
def test_pieces_match_the_whole(monkeypatch):
    whole = localize(MIX, 2)
    assert whole.mismatch < 0.01
    monkeypatch.setattr(localization, "_PIECE_SAMPLES", 26000)
    longer = localize(Clip(np.tile(MIX.samples, 2), 16000), 2)
    assert np.isfinite(longer.masks).all()
    np.testing.assert_array_equal(longer.binary_masks.sum(axis=0), 1)
    for image, one, other in zip(0.05 * IMAGES, whole.images, longer.images, strict=True):
        assert snr(np.tile(image, 2), other) > snr(image, one) - 1


@pytest.mark.slow
def test_another_heads_map_is_noticed_and_only_the_side_is_claimed():
    kemar = HRTF.kemar()
    # A head a tenth larger, whose right ear has the shape that KEMAR's shows to sound from 20 degrees higher.
    raised = kemar.responses[nearest(kemar.directions, kemar.directions + np.array([0, 20])), 1]
    shape = np.abs(np.fft.rfft(raised)) * np.exp(1j * np.angle(np.fft.rfft(kemar.responses[:, 1])))
    right = np.fft.irfft(shape, raised.shape[1])
    other = replace(kemar, responses=np.stack([kemar.responses[:, 0], right], axis=1), rate=14500)
    voices = (example(name).cut(0.5, 2) for name in ("speech", "speech_male"))
    clip = Clip(sum(other.place(one, *at).samples for one, at in zip(voices, PLACES, strict=True)), 16000)
    with pytest.warns(UserWarning, match="another head"):
        found = localize(clip, 2)
    assert found.to_xarray().mismatch == found.mismatch > 0.9
    assert "another head" in repr(found)
    assert found.probability.max() < 0.2
    lateral = np.degrees(np.arcsin(unit_vectors(found.directions)[:, 1]))
    for chances, true in zip(found.probabilities, nearest(found.directions, PLACES), strict=True):
        assert chances[chances > chances[true]].sum() < 0.9
        assert chances[abs(lateral - lateral[true]) < 20].sum() > 0.8
    with pytest.warns(UserWarning, match="another head"):
        assert localize(clip, 2, corrections=False).probability.min() > 0.9


def test_directions_that_sound_alike_share_the_probability():
    ahead = HRTF.kemar().place(example("speech").cut(0.5, 2), 0, 30)
    found = localize(ahead, 1)
    assert (found.azimuth[0], found.elevation[0]) == (0, 0)
    assert found.probability[0] < 0.1
    assert found.probabilities[0, np.isin(abs(found.directions[:, 0]), (0, 180))].sum() > 0.99


@pytest.mark.parametrize(
    ("clip", "cause"),
    [
        (MIX.mono(), "is mono"),
        (Clip(np.tile(MIX.samples, (2, 1)), 16000), "4 channels"),
        (Clip(MIX.samples * [[1], [0]], 16000), "both ears"),
    ],
)
def test_bad_input_names_its_cause(clip, cause):
    with pytest.raises(InputError, match=cause):
        localize(clip, 2)


@pytest.mark.filterwarnings("ignore:The map fits")
def test_without_corrections_the_sources_are_the_fits_and_an_edited_prior_is_followed():
    spic, clip = SpicMap.kemar(), MIX.cut(0, 0.6)
    model = BinauralMixture(
        2, map=spic.select(np.isin(spic.directions[:, 1], (20, -10)) & (spic.directions[:, 0] % 10 == 0))
    )
    plain, sources = (
        localize(clip, model=model, corrections=False),
        fit(model, pieces.padded(clip), "em").sources,
    )
    assert list(zip(plain.azimuth, plain.elevation, strict=True)) == PLACES
    assert any(np.allclose(plain.images[0].mean, one.mean[:, : len(clip)]) for one in sources.images)
    assert not np.allclose(plain.images[0].mean, localize(clip, model=model).images[0].mean)
    allowed = model.map.directions[:, 0] < 0
    right = dist.Categorical(allowed / allowed.sum())
    assert np.all(localize(clip, model=edited(model, "position", lambda _: right)).azimuth < 0)
