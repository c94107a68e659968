"""A kernel follows an edited program or refuses it. It never fits the unedited one."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import small
from audiobayes.audio import Clip, InputError
from audiobayes.evaluation import calibrate, joint_test
from audiobayes.inference import Gibbs, fit
from audiobayes.inference.core.program import Program
from audiobayes.inference.methods.choice import choose
from audiobayes.inference.methods.table import described
from audiobayes.models import GTF, ISNMF, ZOO, BinauralMixture, Deformation, Hum, LocalGaussian
from audiobayes.models.distributions.spectrogram import Spectrogram
from audiobayes.models.features.frames import FLOOR
from edits import Tilted, edited, moved
from numpyro.distributions.transforms import biject_to
from numpyro.infer import MCMC
from numpyro.infer.util import log_density

pytestmark = pytest.mark.filterwarnings("ignore:.* by [a-z]+. ")  # the runs are far too short
SHORT = {"chains": 1, "draws": 8, "warmup": 2, "steps": 3}
GRID = 10 * np.random.default_rng(0).normal(size=(33, 6))
CASES = {name: small.case(name) for name in ZOO} | {
    "hybrid variances": (LocalGaussian(2, components=1), small.STEREO),
    "a room": (LocalGaussian(2, components=1, variances="nmf", full_rank=True), small.STEREO),
    "the paper's variances": (LocalGaussian.preset("paper", pan=(10, 80)), small.STEREO),
    "the paper's cues": (BinauralMixture.preset("paper", threshold_db=-10.0), small.STEREO),
    "hum": (Hum(80), Clip(np.sin(np.arange(400.0)) + 0.03 * np.resize(GRID, 400), 500)),
    "layers and templates": (Deformation(2, initial_states=2, reach=1), GRID),
}
KERNELS = [
    (name, method)
    for name, (model, _) in CASES.items()
    for method in model.methods
    if not described(method).general and (name, method) != ("the paper's cues", "gibbs")
]


def planned(program, method):
    with jax.enable_x64(True):
        return choose(program, method)


def outcome(model, data, method, site):
    """The plan, or None after a refusal that names the site and only methods that will take the program."""
    program = Program.of(model, data, {})
    try:
        return planned(program, method)
    except InputError as error:
        refusal = str(error)
    assert f"the site {site!r}" in refusal
    for other in re.findall(r"\w+", refusal.partition("These methods will work:")[2]):
        assert planned(program, other).method != method
    return None


@pytest.mark.parametrize(("name", "method"), KERNELS)
def test_every_edit_at_every_site_is_followed_or_refused(name, method):
    """Each edit is either read into the kernel's problem, or left to NUTS within Gibbs, or refused."""
    model, data = CASES[name]
    parent = planned(Program.of(model, data, {}), method)
    assert not parent.reading.strays(method)
    for site, about in parent.program.sites.items():
        edits = {"tempered": edited(model, site, scale=0.5)} if about.kind != "deterministic" else {}
        if about.kind == "latent":
            edits |= {"moved": edited(model, site, moved), "tilted": edited(model, site, Tilted)}
        for kind, child in edits.items():
            if (plan := outcome(child, data, method, site)) and site not in plan.reading.touched:
                assert kind == "moved"
                assert repr_of(plan.reading.problem) != repr_of(parent.reading.problem), site
    for site, extra in {
        "extra": lambda: numpyro.sample("extra", dist.Normal()),
        "bonus": lambda: numpyro.factor("bonus", 1.0),
    }.items():
        plan = outcome(edited(model, before=extra), data, method, site)
        assert plan is None or (method == "gibbs" and plan.reading.touched == {site} - {"bonus"})


def repr_of(problem):
    with np.printoptions(threshold=10**6):
        return re.sub(r"0x\w+", "", repr(problem))


@pytest.mark.tour
@pytest.mark.parametrize(
    ("name", "method"),
    [
        (name, method)
        for name, kind in ZOO.items()
        for method in kind.methods
        if not described(method).general
    ],
)
def test_an_edited_prior_moves_the_fit_or_is_refused(name, method):
    model, data = CASES[name]
    parent = fit(model, data, method, **SHORT)
    np.testing.assert_equal(fit(edited(model), data, method, **SHORT).estimate, parent.estimate)
    for site in parent.program.names("latent"):
        if outcome(child := edited(model, site, moved), data, method, site):
            assert not np.allclose(fit(child, data, method, **SHORT).estimate[site], parent.estimate[site]), (
                site
            )


def all_moved(model, data, but=()):
    for site in Program.of(model, data, {}).names("latent"):
        model = model if site in but else edited(model, site, moved)
    return model


@pytest.mark.parametrize(
    ("name", "method"), [("is-nmf", "mu"), ("hybrid variances", "em"), ("binaural", "em")]
)
def test_a_kernel_climbs_the_edited_programs_own_density(x64, name, method):
    model, data = all_moved(*CASES[name]), CASES[name][1]
    posterior = fit(model, data, method, steps=10)
    values = {site: value[0, 0] for site, value in posterior.chains.items()}

    def density(values):
        total, sites = log_density(model, (data,), {}, values)
        for site in values.keys() - {"position"} if method == "em" else ():  # a mode in unconstrained units
            link = biject_to(sites[site]["fn"].support)
            total += link.log_abs_det_jacobian(link.inv(values[site]), values[site]).sum()
        return total

    assert np.diff(posterior.objective).min() > -1e-7
    assert posterior.objective[-1] == pytest.approx(float(jax.jit(density)(values)), rel=1e-6)


def test_the_closed_form_of_an_edited_timbre_is_its_programs_posterior(x64):
    """The density's slope has a mean of zero under the posterior, and under nothing near it."""
    model, data = all_moved(*CASES["timbre"]), CASES["timbre"][1]
    draws = {site: value[0] for site, value in fit(model, data, "exact", chains=1, draws=2000).draws.items()}
    slopes = jax.jit(jax.vmap(jax.grad(lambda values: log_density(model, (data,), {}, values)[0])))(draws)
    for slope in slopes.values():
        assert np.max(np.abs(slope.mean(axis=0)) / slope.std(axis=0)) < 4.5 / 2000**0.5


NMF, FRAMES = ISNMF(2, shape=4.0, floor_db=20.0, noise_db=(10.0, 20.0)), {"rate": 125, "length": 16}
MIXTURE = LocalGaussian(2, window_s=0.125, noise_db=-5.0, floor_db=0.0, components=2)


@pytest.mark.slow
def test_gibbs_with_nuts_for_a_hyperprior_is_calibrated():
    def hyperprior():
        return numpyro.sample("centre", dist.Normal(1.0, 0.5))

    model = edited(NMF, "atoms", lambda _, centre: dist.LogNormal(centre, 0.5), hyperprior)
    found = calibrate(model, "gibbs", simulations=200, warmup=100, thinning=10, **FRAMES)
    assert found.passed, found


@pytest.mark.slow
@pytest.mark.joint
def test_gibbs_with_nuts_for_one_site_leaves_the_joint_distribution_unchanged():
    model = edited(edited(MIXTURE, "atoms", lambda _: dist.LogNormal(1.0, 1.0)), "patches", moved)
    table = joint_test(model, replicates=1000, rate=32, length=6)
    assert table.passed.all(), table
    assert table.moved.min() > 0.2


@pytest.mark.slow
def test_numpyro_runs_the_mixed_kernel_and_a_factor_hands_its_sites_to_nuts(x64):
    class Quiet(ISNMF):
        def __call__(self, clip=None):
            with numpyro.handlers.trace() as sites:
                super().__call__(clip)
            numpyro.factor("quiet", dist.LogNormal(-5, 0.01).log_prob(sites["noise_variance"]["value"]))

    assert planned(Program(Quiet(1), small.MONO), "gibbs").reading.touched == {"noise_variance"}
    chain = MCMC(Gibbs(Quiet(1)), num_warmup=100, num_samples=50, progress_bar=False)
    chain.run(jax.random.key(0), small.MONO)
    assert chain.get_samples()["noise_variance"].mean() == pytest.approx(np.exp(-5), rel=0.01)


def test_with_no_method_given_one_that_works_is_chosen():
    model = edited(ISNMF(1), "power", scale=0.5)
    assert fit(model, small.MONO).method == "langevin"
    with pytest.raises(
        InputError, match=r"'power' has its density scaled. These methods will work: langevin, map"
    ):
        fit(model, small.MONO, "gibbs")
    with pytest.raises(InputError, match=r"'harmonic_variance' is Tilted.*None of its methods"):
        fit(edited(Deformation(), "harmonic_variance", Tilted), GRID)
    with pytest.raises(
        InputError, match=r"the site 'y' must be .* a SubbandSum. These methods will work: nuts"
    ):
        fit(edited(GTF(1), "y", Tilted), small.MONO, "kalman")


def test_an_edit_to_the_source_of_a_model_is_noticed(monkeypatch):
    def program(self, clip):
        with numpyro.handlers.scale(scale=2.0):
            original(self, clip)

    original = ISNMF.__call__
    monkeypatch.setattr(ISNMF, "__call__", program)
    with pytest.raises(InputError, match="the site 'atoms'"):
        fit(ISNMF(1), small.MONO, "mu")


def test_a_start_gives_way_to_priors_that_exclude_it_and_bands_with_their_own_priors_keep_their_labels(noisy):
    limits = np.array([[3000.0, 200.0], [3100.0, 300.0]])
    model = edited(
        edited(GTF(2), "frequency_hz", lambda _: dist.Uniform(*limits)),
        "noise_db",
        lambda _: dist.Normal(-5, 1e-3),
    )
    draws = fit(model, noisy, "svi").draws
    assert np.all((limits[0] < draws["frequency_hz"]) & (draws["frequency_hz"] < limits[1]))
    assert draws["noise_db"].std() == pytest.approx(1e-3, rel=0.2)


@pytest.mark.slow
def test_held_positions_follow_an_edit_that_the_search_cannot_read():
    model = replace(CASES["binaural"][0], sources=1)
    child = edited(model, "position", lambda _: Tilted(dist.Categorical(logits=1e4 * (np.arange(710) == 5))))
    assert fit(child, small.STEREO, "svi", **SHORT).estimate["position"] == 5


def test_a_kernel_fills_in_deterministic_sites():
    class Loud(ISNMF):
        def __call__(self, clip=None):
            with numpyro.handlers.trace() as sites:
                super().__call__(clip)
            numpyro.deterministic("total", sites["activations"]["value"].sum())

    estimate = fit(Loud(1), small.MONO, "mu").estimate
    assert estimate["total"] == pytest.approx(estimate["activations"].sum())


def test_a_likelihood_counted_twice_and_a_floor_that_only_the_fit_reaches_are_refused():
    class Twice(ISNMF):
        def __call__(self, clip=None):
            with numpyro.handlers.block(hide=["power"]), numpyro.handlers.trace() as own:
                super().__call__(clip)
            with numpyro.plate("copy", 2):
                numpyro.sample("power", own["power"]["fn"], obs=own["power"]["value"])

    def floored(old):
        return Spectrogram(old.signal, jnp.maximum(old.noise - FLOOR, 1e-4), old.frames)

    tone = Clip(np.sin(np.arange(960.0)), 500)
    assert not planned(
        Program(edited(ISNMF(1), "power", floored), tone), "mu"
    ).reading.strays()  # not at random values
    for model in (Twice(1), edited(ISNMF(1), "power", floored)):
        with pytest.raises(InputError, match=r"the site 'power' .* will work: langevin, map"):
            fit(model, tone, "mu")
