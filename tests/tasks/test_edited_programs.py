"""A task follows an edit to its program, or names the site that it cannot follow."""

import numpy as np
import numpyro.distributions as dist
import pytest
import small
from audiobayes import tasks
from audiobayes.audio import HRTF, Clip, InputError, example, resample
from audiobayes.evaluation.papers import trials
from audiobayes.models import (
    AR,
    ISNMF,
    BinauralMixture,
    Chord,
    Deformation,
    Hum,
    LearnedSpeech,
    LocalGaussian,
    LocalGTF,
    SpicMap,
    Timbre,
)
from audiobayes.models.parts.base import Model
from edits import Tilted, edited, moved

pytestmark = pytest.mark.filterwarnings("ignore:.* by [a-z]+. ", "ignore:The map fits")

SPEECH = example("speech").cut(0.4, 0.7)
HOLED = resample(SPEECH, 4000).with_gaps([(0.06, 0.064)])
CLICKED = trials.add_clicks(SPEECH, 20, 10, "noise", np.random.default_rng(0))
CLIPPED = Clip(SPEECH.samples[:1000].clip(*np.quantile(SPEECH.samples[:1000], [0.05, 0.95])), 16000)
HUMMING = Clip(example("speech").cut(0.3, 1.0).samples + 0.1 * np.sin(np.pi / 160 * np.arange(11200)), 16000)
NOTES = [("flute", "A5", example("flute")), ("piano", "E4", example("piano"))] * 2
MAP = SpicMap.kemar().select(SpicMap.kemar().directions[:, 1] == 0)


def tighter(prior):
    return dist.Normal(prior.loc, prior.scale / 10)


def first_choice(prior):
    return dist.Categorical(np.eye(prior.probs.shape[-1])[0] * 0.99 + 0.01 / prior.probs.shape[-1])


def narrower(prior):
    return dist.Uniform(prior.high / 2, prior.high)


# Each task's result as an array, its model, a site, and another prior for that site.
TASKS = {
    "denoise": (lambda model: tasks.denoise(SPEECH, model=model).mean, ISNMF(2), "activations", moved),
    "denoise of speech": (
        lambda model: tasks.denoise(SPEECH, model=model).sd,
        LearnedSpeech(),
        "state",
        first_choice,
    ),
    "inpaint": (
        lambda model: tasks.inpaint(HOLED, model=model, corrections=False).mean,
        LocalGTF(2),
        "noise",
        lambda _: dist.Normal(5, 0.01),
    ),
    "repair of clicks": (lambda model: tasks.repair(CLICKED, model=model).sd, AR(), "coefficients", tighter),
    "repair of clipping": (lambda model: tasks.repair(CLIPPED, model=model).mean, AR(), "swell", moved),
    "separate": (
        lambda model: tasks.separate(small.STEREO, model=model).signals[0].mean,
        LocalGaussian(pan=(10, 45, 80), variances="independent"),
        "variance",
        moved,
    ),
    "localize": (
        lambda model: tasks.localize(HRTF.kemar().place(SPEECH, 30), model=model).azimuth,
        BinauralMixture(1, map=MAP),
        "position",
        lambda _: dist.Categorical(1.0 * (np.arange(len(MAP.directions)) == 0)),
    ),
    "decompose": (
        lambda model: tasks.decompose(SPEECH, model=model).entropy,
        Deformation(reach=1),
        "harmonic_variance",
        narrower,
    ),
    "recognize": (
        lambda model: tasks.recognize(example("cello"), [48], model=model).probabilities.to_numpy(),
        Chord(),
        "instrument",
        first_choice,
    ),
    "train_instruments": (
        lambda model: tasks.train_instruments(NOTES, model, corrections=False).centre,
        Timbre(),
        "detail",
        tighter,
    ),
    "train_speech": (
        lambda model: tasks.train_speech([example("speech").cut(0, 1.1)], model, steps=5).mean,
        ISNMF(2),
        "activations",
        moved,
    ),
}


@pytest.mark.parametrize("name", TASKS)
@pytest.mark.slow
def test_an_edited_prior_changes_the_result(name):
    run, model, site, change = TASKS[name]
    plain = run(model)
    np.testing.assert_array_equal(run(edited(model)), plain)
    assert np.abs(run(edited(model, site, change)) - plain).max() > 1e-3 * np.abs(plain).max()


def test_every_task_is_among_those():
    functions = {name for name in tasks.__all__ if name.islower()}
    assert functions == {name.split()[0] for name in TASKS}


@pytest.mark.parametrize(
    ("name", "site"),
    [
        ("denoise of speech", "power"),
        ("repair of clicks", "variance"),
        ("repair of clicks", "click"),
        ("repair of clipping", "excess"),
        ("decompose", "harmonic_variance"),
        ("recognize", "own_db"),
    ],
)
def test_an_edit_that_no_method_of_the_task_can_follow_is_named(name, site):
    run, model, *_ = TASKS[name]
    with pytest.raises(InputError, match=f"the site '{site}'"):
        run(edited(model, site, Tilted))


@pytest.mark.parametrize(
    ("run", "kind", "site"),
    [
        (lambda: tasks.inpaint(HOLED).mean, AR, "coefficients"),
        (lambda: tasks.repair(CLICKED).sd, AR, "coefficients"),
        (lambda: tasks.denoise(HUMMING, kind="speech").mean, Hum, "steady"),
    ],
    ids=["inpaint", "repair", "denoise"],
)
@pytest.mark.slow
def test_a_default_follows_an_edit_to_the_models_own_file(monkeypatch, run, kind, site):
    plain, program = run(), kind.__call__

    def edit(change):
        class Original(Model):
            def __call__(self, model, *arguments):
                return program(model, *arguments)

        monkeypatch.setattr(kind, "__call__", lambda *given: edited(Original(), site, change)(*given))

    edit(lambda prior: dist.Normal(0, prior.scale / 1000))
    # The filter takes out nearly all the hum that its own program leaves, and a rerun changes nothing.
    assert np.abs(run() - plain).max() > (1e-5 if kind is Hum else 1e-3) * np.abs(plain).max()
    edit(Tilted)
    with pytest.raises(InputError, match=f"the site '{site}' is Tilted"):
        run()


def test_repair_refuses_settings_that_it_would_override():
    with pytest.raises(InputError, match="clipped_at"):
        tasks.repair(CLICKED, model=AR(clipped_at=(-1, 1)))
    with pytest.raises(InputError, match="cannot repair"):
        tasks.repair(CLICKED, model=LocalGTF())
