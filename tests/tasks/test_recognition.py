import json

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.integrate
import scipy.stats
from audiobayes.audio import Clip, InputError, example, resample, save
from audiobayes.audio.pitch import midi, note_name
from audiobayes.cli import main
from audiobayes.evaluation import calibrate
from audiobayes.inference import fit
from audiobayes.inference.kernels.timbre import chords, missing_features
from audiobayes.models import Chord, Instruments, Timbre
from audiobayes.models.distributions.bounded import COVER_DB
from audiobayes.models.features.notes.hearing import Heard
from audiobayes.tasks import recognize, train_instruments
from edits import edited
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers
from scipy.special import softmax

NOTES = {"cello": 48, "piano": 64, "clarinet": 67, "flute": 81}
CHORD = Clip(example("piano").samples + example("flute").samples, 22050)
AFTER_SILENCE = np.pad(CHORD.samples, (4000, 0))  # so that the attacks are heard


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


@pytest.mark.slow
def test_the_closed_form_is_the_programs_posterior():
    table = np.column_stack([np.arange(6) % 2, 50 + 4 * np.arange(6), np.arange(6) // 3, np.zeros((6, 3))])
    table[-2:, -1] = np.nan
    assert calibrate(Timbre(2, collections=2), "exact", simulations=30, clip=table, draw=True).passed


def test_many_notes_of_one_specimen_say_less_about_the_class_than_a_few_specimens():
    def uncertainty(collection):
        levels = np.random.default_rng(0).normal(0, 5, (24, 2))
        model = Timbre(1, collections=4)
        draws = fit(model, np.column_stack([np.zeros(24), np.full(24, 60), collection, levels])).chains
        shared = model.features(np.array([0]), np.array([60.0]))
        return np.std(sum(draws[site][:, :, 0] @ terms[0] for site, terms in shared.items()))

    assert uncertainty(np.zeros(24)) > 1.4 * uncertainty(np.arange(24) % 4)


@pytest.mark.parametrize(
    "edit", [None, dist.Categorical(np.array([0.6, 0.1, 0.3]))], ids=["as it is", "edited"]
)
def test_the_kernel_gives_the_posterior_of_the_program_chord(x64, edit):
    """The program's own draws, weighed by its own density. Only the notes' levels are drawn near the data."""
    generator, size = np.random.default_rng(0), 400_000
    instruments = Instruments(
        ("a", "b", "c"),
        np.tile(np.pad([[-3.0, 4], [10, -5], [-18, 10]], ((0, 0), (0, 12)))[:, None], (1, 128, 1)),
        np.full((3, 128, 14), 20.0),
        np.zeros((14, 14)),
        np.log([[0.2], [0.3], [0.5]]) * np.ones(128),
        generator.normal(size=(3, 2)),
        np.ones(2),
        np.array([1.0, 0.0]),
        dynamics_scale=generator.uniform(0.5, 2, (3, 2)),
        trait_names=("attack", "wobble"),
    )
    vars(instruments)["moments"] = instruments.moments[0][..., :4], instruments.moments[1][..., :4, :4]
    levels, cues = np.array([[-9.0, -12, 0, -50]]), np.array([[[6.0], [1.5], [-1], [0]]])
    present, traits = np.array([[True, True, True, False]]), np.array([[0.5, np.nan]])
    heard = Heard(np.array([60.0]), np.array([0.8]), levels, present, levels, cues, traits)
    chord = Chord(instruments) if edit is None else edited(Chord(instruments), "instrument", lambda _: edit)

    def weighed(key):
        proposal = dist.Normal(levels + np.array([0, -1, -8, 38]), np.array([1.2, 4, 9, 18])).to_event(1)
        own = proposal.sample(key)
        program = handlers.substitute(handlers.seed(chord, jax.random.fold_in(key, 1)), {"own_db": own})
        sites = handlers.trace(program).get_trace(heard)
        logs = [sites[name]["fn"].log_prob(sites[name]["value"]) for name in ("own_db", "levels", "traits")]
        return sum(logs) - proposal.log_prob(own), *(
            sites[name]["value"] for name in ("instrument", "clean", "sounding")
        )

    logs, instrument, clean, sounding = jax.jit(jax.vmap(weighed))(jax.random.split(jax.random.key(0), size))
    weights, found = softmax(np.ravel(logs)), chords.chord_posterior(chord, heard)
    error = 0.5 * np.sum(weights**2) ** 0.5
    assert 6 * error < abs(found.instrument - found.prior).max()
    np.testing.assert_allclose(
        found.instrument[0], np.bincount(np.ravel(instrument), weights), atol=4 * error
    )
    np.testing.assert_allclose(found.clean[0, 2], weights @ clean[:, 0, 2], atol=4 * error)
    np.testing.assert_allclose(found.sounding, weights @ sounding, atol=4 * error)


def test_filtering_is_exact_with_one_doubtful_band():
    mean, levels = np.array([1.0, -3]), np.array([2.0, 4])
    covariance, exact = np.array([[30.0, 12], [12, 25]]), scipy.stats.multivariate_normal
    clean = 0.3 * exact(mean, covariance + np.eye(2)).pdf(levels)
    joint = exact(mean, covariance + np.diag([1, 0]))
    covered = 0.7 / COVER_DB * scipy.integrate.quad(lambda own: joint.pdf([2, own]), -80, 4, epsabs=0)[0]
    total, chances = chords.filtered(
        mean[None, None],
        covariance[None, None, None],
        levels[None],
        np.ones((1, 2), bool),
        np.array([[1, 0.3]]),
    )
    np.testing.assert_allclose(total, np.log(clean + covered))
    np.testing.assert_allclose(chances.ravel(), [1, clean / (clean + covered)])


def test_a_chord_is_named_whatever_its_level_offset_and_rate():
    found = recognize(CHORD)
    assert found.probabilities.idxmax(axis=1).to_dict() == {"E4": "piano", "A5": "flute"}
    np.testing.assert_allclose(found.present, 1 - (1 - found.probabilities).prod(), atol=0.01)
    np.testing.assert_allclose(found.probabilities.sum(axis=1), 1)
    given = recognize(CHORD, ["E4", 81]).probabilities
    np.testing.assert_allclose(
        recognize(Clip(1e-3 * CHORD.samples + 0.2, 22050), [64, "a5"]).probabilities, given, atol=1e-4
    )
    np.testing.assert_allclose(recognize(resample(CHORD, 48000), [64, 81]).probabilities, given, atol=0.1)
    unison = recognize(CHORD, [64, 64], distinct=True)
    assert unison.present.sum() == pytest.approx(unison.sounding.sum())
    assert unison.sounding.min() > 0.5


def test_silent_frames_are_passed_over():
    clip = Clip(np.pad(example("clarinet").samples[:9000], (5000, 30000)), 22050)
    assert recognize(clip, [67]).present.idxmax() == "clarinet"


def test_room_tone_and_a_tap_before_a_chord_change_little():
    generator, loudness = np.random.default_rng(0), CHORD.samples.std()
    samples = np.pad(CHORD.samples, 22050) + generator.normal(0, loudness / 30, len(CHORD) + 44100)
    samples[9000:9400] += generator.normal(0, loudness, 400) * np.exp(-np.arange(400) / 100)
    for found in (
        recognize(Clip(samples, 22050), **known) for known in ({}, {"count": 2}, {"pitches": [64, 81]})
    ):
        assert list(found.pitches) == [64, 81]
        np.testing.assert_allclose(found.onsets, 1, atol=0.03)
        np.testing.assert_allclose(
            found.probabilities, recognize(Clip(AFTER_SILENCE, 22050)).probabilities, atol=0.2
        )


def test_an_absent_pitch_is_called_absent_and_names_no_instrument():
    found = recognize(example("piano"), ["E4", "A#5", "E3", "F4"])
    assert list(found.sounding > 0.5) == [True, False, False, False]
    assert "A#5 not sounding" in repr(found)
    assert found.probabilities.iloc[1:].to_numpy().max() < 0.5
    assert found.present.drop("piano").max() < 0.35


@pytest.mark.parametrize("length", [1200, 30000])
def test_noise_holds_no_notes(length, tmp_path, capsys):
    noise = Clip(np.random.default_rng(0).normal(0, 0.1, length), 22050)
    found = recognize(noise)
    assert (repr(found), found.probabilities.shape, found.present.max()) == (
        "Recognition(no notes)",
        (0, 10),
        0,
    )
    assert recognize(noise, [48, 69]).sounding.max() < 0.5
    save(tmp_path / "noise.wav", noise)
    assert main(["recognize", str(tmp_path / "noise.wav"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["notes"] == []


def test_a_recording_is_taken_note_by_note_and_a_held_note_counts_once(tmp_path, capsys):
    samples, starts = np.zeros(5 * 22050), [("piano", 0.5), ("piano", 1.6), ("clarinet", 3.2), ("flute", 3.9)]
    for name, start in starts:
        part = example(name).samples[: len(samples) - round(start * 22050)]
        samples[round(start * 22050) :][: len(part)] += part
    save(tmp_path / "tune.wav", Clip(samples / 3, 22050))
    assert main(["recognize", str(tmp_path / "tune.wav"), "--start", "0.2", "--json"]) == 0
    notes = json.loads(capsys.readouterr().out)["notes"]
    assert [note["pitch"] for note in notes] == [NOTES[name] for name, _ in starts]
    np.testing.assert_allclose([note["onset"] for note in notes], [start for _, start in starts], atol=0.08)
    given = recognize(Clip(samples, 22050), [67, 64])
    np.testing.assert_allclose(given.onsets, [3.2, 0.5], atol=0.08)
    assert list(given.probabilities.idxmax(axis=1)) == ["clarinet", "piano"]


@pytest.mark.parametrize("cents", [-40, 35])
def test_tuning_is_measured_and_allowed_for(cents):
    plain, found = (
        recognize(Clip(AFTER_SILENCE, round(22050 * 2 ** (one / 1200))), [64, 81]) for one in (0, cents)
    )
    np.testing.assert_allclose(found.cents - plain.cents, cents, atol=5)
    np.testing.assert_allclose(found.probabilities, plain.probabilities, atol=0.1)


def test_bands_lost_to_an_earlier_rate_are_missing_and_not_faint():
    whole, narrow = (
        recognize(resample(resample(example("piano"), rate), 44100), [64]) for rate in (22050, 8000)
    )
    assert whole.frequencies[np.isfinite(whole.levels)].max() > 6000
    assert narrow.frequencies[np.isfinite(narrow.levels)].max() < 4000
    assert narrow.present.idxmax() == "piano"


def test_channels_that_cancel_are_not_averaged():
    found = recognize(Clip(np.array([CHORD.samples, -CHORD.samples]), 22050), [64, 81])
    np.testing.assert_allclose(found.probabilities, recognize(CHORD, [64, 81]).probabilities)


@pytest.mark.slow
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


@pytest.mark.slow
def test_corrections_can_be_switched_off_and_an_edited_likelihood_is_refused():
    tuned, plain = (recognize(example("flute"), [81], corrections=one).probabilities for one in (True, False))
    assert not np.allclose(tuned, plain, atol=1e-3)
    notes = [("flute", "A5", example("flute")), ("piano", "E4", example("piano"))] * 2
    in_rooms, dry = (train_instruments(notes, corrections=one) for one in (True, False))
    assert not np.allclose(in_rooms.centre, dry.centre, atol=0.1)
    with pytest.raises(InputError, match="the site 'differences' has its density scaled"):
        train_instruments(notes, edited(Timbre(), "differences", scale=0.5))
