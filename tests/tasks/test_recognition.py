import json

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from audiobayes.audio import Clip, InputError, example, resample, save
from audiobayes.audio.pitch import midi, note_name
from audiobayes.cli import main
from audiobayes.evaluation import calibrate
from audiobayes.inference.kernels.timbre import missing_features
from audiobayes.models import Instruments, Timbre
from audiobayes.tasks import recognize, train_instruments
from edits import edited
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

NOTES = {"cello": 48, "piano": 64, "clarinet": 67, "flute": 81}
CHORD = Clip(example("piano").samples + example("flute").samples, 22050)


def test_bounded_marginalisation_equals_numerical_integration(x64):
    """With two clean bands and one obscured, the factorised form is exact."""
    generator = np.random.default_rng(0)
    mean, roots, levels = (
        generator.normal(0, 3, (4, 3)),
        generator.normal(0, 2, (4, 3, 3)),
        np.array([1.0, -2, 0.5]),
    )
    covariance, differ, exact = roots @ roots.mT + np.eye(3), np.array([[-1, 1, 0], [0, -1, 1]]), []
    for centre, spread in zip(mean, covariance, strict=True):
        density = scipy.stats.multivariate_normal(differ @ centre, differ @ spread @ differ.T).pdf
        exact.append(scipy.integrate.quad(lambda z, at=density: at([-3, z + 2]), -80, 0.5, epsabs=0)[0])
    arguments = (np.ones(3, bool), np.array([True, True, False]))
    found = missing_features.log_likelihood(mean, covariance, levels, *arguments)
    np.testing.assert_allclose(softmax(found), exact / np.sum(exact), rtol=1e-7)
    assert np.isfinite(
        missing_features.log_likelihood(mean, covariance, np.array([0, 0, -5000.0]), *arguments)
    ).all()
    assert not np.any(missing_features.log_likelihood(mean, covariance, levels, arguments[0], ~arguments[0]))


def test_the_closed_form_is_the_programs_posterior():
    table = np.column_stack([np.arange(6) % 2, 50 + 4 * np.arange(6), np.zeros((6, 3))])
    table[-2:, -1] = np.nan
    assert calibrate(Timbre(2), "exact", simulations=30, clip=table, draw=True).passed


def test_a_chord_is_named_whatever_its_level_offset_and_rate():
    found = recognize(CHORD)
    assert found.probabilities.idxmax(axis=1).to_dict() == {"E4": "piano", "A5": "flute"}
    np.testing.assert_allclose(found.present, 1 - (1 - found.probabilities).prod())
    given = recognize(CHORD, ["E4", 81]).probabilities
    np.testing.assert_allclose(
        recognize(Clip(1e-3 * CHORD.samples + 0.2, 22050), [64, "a5"]).probabilities, given, atol=1e-4
    )
    np.testing.assert_allclose(recognize(resample(CHORD, 48000), [64, 81]).probabilities, given, atol=0.1)
    assert recognize(CHORD, [64, 64], distinct=True).present.sum() == pytest.approx(2)


def test_silent_frames_are_passed_over():
    clip = Clip(np.pad(example("clarinet").samples[:9000], (5000, 30000)), 22050)
    assert recognize(clip, [67]).present.idxmax() == "clarinet"


def test_training_on_single_examples_warns_and_serves(tmp_path, capsys):
    for name, pitch in NOTES.items():
        save(tmp_path / "notes" / f"={name}" / f"{pitch}_loud.wav", example(name))
    save(tmp_path / "chord.wav", CHORD)
    assert main(["train", "instruments", str(tmp_path / "notes"), "-o", str(tmp_path / "four.nc")]) == 0
    assert "one example of =cello" in capsys.readouterr().err
    assert Instruments.load(tmp_path / "four.nc").names == tuple(sorted(f"={name}" for name in NOTES))
    assert (
        main(
            [
                "recognize",
                str(tmp_path / "chord.wav"),
                "--pitches",
                "E4",
                "81",
                "--params",
                str(tmp_path / "four.nc"),
                "--json",
            ]
        )
        == 0
    )
    notes = json.loads(capsys.readouterr().out)["notes"]
    assert [(note["pitch"], max(note["probabilities"], key=note["probabilities"].get)) for note in notes] == [
        (64, "=piano"),
        (81, "=flute"),
    ]


@given(st.integers(12, 127))
def test_names_and_numbers_agree(pitch):
    assert (
        midi(note_name(pitch))
        == midi(f" {pitch} ")
        == midi(note_name(pitch).lower().replace("#", "♯"))
        == pitch
    )


@pytest.mark.parametrize(
    ("clip", "pitches", "cause"),
    [
        (resample(CHORD, 8000), [110], "Nyquist"),
        (CHORD, [440], "not Hz"),
        (CHORD, ["H2"], "Cannot read"),
        (Clip(np.zeros(9000), 22050), [60], "silent"),
        (CHORD.cut(0, 0.02), [60], "At least"),
    ],
)
def test_bad_input_names_its_cause(clip, pitches, cause):
    with pytest.raises(InputError, match=cause):
        recognize(clip, pitches)


def test_corrections_can_be_switched_off_and_an_edited_likelihood_is_refused():
    tuned, plain = (recognize(example("flute"), [81], corrections=one).probabilities for one in (True, False))
    assert not np.allclose(tuned, plain, atol=1e-3)
    notes = [("flute", "A5", example("flute")), ("piano", "E4", example("piano"))] * 2
    thrice, once = (train_instruments(notes, corrections=one) for one in (True, False))
    assert once.spread.mean() > thrice.spread.mean()
    with pytest.raises(InputError, match="the site 'differences' has its density scaled"):
        train_instruments(notes, edited(Timbre(), "differences", scale=0.5))
