import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from audiobayes.audio import Clip, InputError, example
from audiobayes.evaluation import (
    compare,
    cross_validate,
    hide_blocks,
    plot_comparison,
    plot_difference,
    scores,
)
from audiobayes.evaluation.comparison.cross_validation import Contest
from audiobayes.evaluation.comparison.entries import Entry, Trial
from audiobayes.evaluation.comparison.ranking import conclusion, ranked
from audiobayes.inference import fit
from audiobayes.models import AR
from hypothesis import given
from hypothesis import strategies as st

CLIPS = [example(name).cut(0.5, 0.9) for name in ("speech", "speech_male", "audiobook")]
MODELS = {"short": AR(1), "long": AR(12)}


def trial(recording="a", mc_se=0.0, **values):
    entries = {name: Entry(np.array(own, float), mc_se, "nuts", 1.0, 0.0, []) for name, own in values.items()}
    count = len(next(iter(values.values())))
    return Trial("blocks", "the waveform", recording, "", 640 * np.arange(count), 16000, entries)


@pytest.fixture(scope="module")
def table():
    return cross_validate(MODELS, CLIPS, repeats=2, seed=1, method="em")


def test_cross_validation_is_compare_on_lists_of_fits(table):
    held = [(hide_blocks(clip, seed=seed), seed) for clip in CLIPS for seed in (2, 3)]
    fits = {
        name: [fit(model, clip, "em", seed=seed) for clip, seed in held] for name, model in MODELS.items()
    }
    pd.testing.assert_frame_equal(compare(fits).drop(columns="seconds"), table.drop(columns="seconds"))
    pd.testing.assert_frame_equal(scores(fits), scores(table))
    with pytest.raises(InputError, match="cannot be compared"):
        compare({"a": fits["short"], "b": fits["long"][::-1]})
    with pytest.raises(InputError, match="every model to every clip"):
        compare({"a": fits["short"], "b": fits["long"][1:]})


def test_errors_come_from_the_clips(table):
    blocks = scores(table)
    assert blocks.sum().to_dict() == pytest.approx(table.elpd.to_dict())
    starts = np.concatenate([hide_blocks(CLIPS[2], seed=seed).hidden[:, 0] for seed in (2, 3)])
    np.testing.assert_array_equal(blocks.loc[2].index, np.sort(starts) / 16000)
    leads = (blocks.long - blocks.short).groupby("clip").sum()
    assert table.diff_se["short"] == pytest.approx(leads.std() * len(CLIPS) ** 0.5)


def test_named_lists_are_ranked_apart_and_drawn_together(table):
    groups = cross_validate(MODELS, {"$all$": CLIPS, "one": CLIPS[:1]}, repeats=2, seed=1, method="em")
    assert groups.elpd["$all$"].to_dict() == table.elpd.to_dict()
    assert scores(groups).loc["one"].equals(scores(table).loc[[0]])
    assert "On one, long is best" in conclusion(groups)
    drawn = [one.lines[0].get_xdata().tolist() for one in plot_comparison(groups).containers]
    assert drawn == [(-groups.elpd_diff[name]).tolist() for name in ("$all$", "one")]


def test_the_plot_of_a_difference_shows_each_block_at_its_time(table):
    blocks = scores(table).loc[[1]]
    tips = np.array(plot_difference(blocks, "short", "long").collections[0].get_segments())[:, 1]
    np.testing.assert_allclose(tips.T, [blocks.loc[1].index, blocks.short - blocks.long])


def test_a_grid_is_chosen_without_the_test_blocks(monkeypatch):
    seen, contest = [], Contest({"ar": [AR(1), AR(12)]}, {"ar": "em"})
    monkeypatch.setattr(
        f"{Contest.__module__}.fit",
        lambda model, clip, *a, **k: seen.append(clip) or fit(model, clip, *a, **k),
    )
    held = hide_blocks(CLIPS[0])
    for clip in (held, replace(held, samples=np.where(held.mask, held.samples, 0.9))):
        assert contest((clip, 0)).entries["ar"].chosen == "AR(order=12)"
    np.testing.assert_array_equal(seen[0].samples, seen[3].samples)
    assert not (~seen[0].mask & ~held.mask).any()


def test_one_wild_block_turns_no_verdict_and_is_named():
    loss = np.random.default_rng(0).normal(5, 1, 25)
    loss[10] = 377_720
    row = ranked([trial(a=np.zeros(25), b=-loss)]).loc["b"]
    assert row.verdict == "worse"
    assert "One block, at 0.400 s" in row.warning
    loss[10] = -80  # nor does one lucky block save a model that loses on all the others
    assert ranked([trial(a=np.zeros(25), b=-loss)]).verdict["b"] == "worse"


def test_a_lead_within_the_monte_carlo_error_is_not_clear():
    values = {"a": np.zeros(25), "b": np.random.default_rng(0).normal(-0.2, 0.01, 25)}
    assert [ranked([trial(mc_se=error, **values)]).verdict["b"] for error in (0.1, 3.0)] == [
        "worse",
        "not clearly worse",
    ]


@pytest.mark.parametrize("clips", [1, 2, 6])
@pytest.mark.parametrize("tails", [3, 100])
def test_equal_models_are_seldom_told_apart(clips, tails):
    leads = np.random.default_rng(clips).standard_t(tails, (150, clips, 25))
    tables = [ranked([trial(str(at), a=np.zeros(25), b=one) for at, one in enumerate(own)]) for own in leads]
    assert np.mean([one.verdict.iloc[1] == "worse" for one in tables]) <= 0.1


@given(st.lists(st.floats(-1e6, 1e6) | st.just(-np.inf), min_size=1, max_size=20))
def test_a_trial_goes_through_json_unchanged(values):
    back = Trial.of(json.loads(json.dumps(trial(a=values).record())))
    assert back.entries["a"].values.tolist() == values
    assert back.starts.tolist() == trial(a=values).starts.tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*independent ones")
def test_mc_se_is_the_spread_over_seeds():
    held = hide_blocks(CLIPS[0].cut(0, 0.2))
    table = compare({seed: fit(AR(8), held, seed=seed, draws=50) for seed in range(10)})
    assert 0.5 < table.elpd.std() / np.sqrt(np.mean(table.mc_se**2)) < 2


@pytest.mark.parametrize(
    ("models", "clips", "settings", "cause"),
    [
        ([AR()], CLIPS, {}, "by name"),
        (MODELS, [], {}, "list of clips"),
        (MODELS, ["take.wav"], {}, "audiobayes.audio.load"),
        (MODELS, CLIPS, {"method": {"other": "em"}}, "'other'"),
        (MODELS, CLIPS, {"repeats": 0}, "repeats"),
        (MODELS, [*CLIPS, Clip(np.ones(200), 16000)], {}, "longer clip"),
    ],
)
def test_bad_input_is_refused_before_any_fit(models, clips, settings, cause, monkeypatch):
    monkeypatch.delattr(f"{Contest.__module__}.fit")
    with pytest.raises(InputError, match=cause):
        cross_validate(models, clips, **settings)
