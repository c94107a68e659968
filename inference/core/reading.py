"""How a kernel reads its program, and finds out where the program is not the one that it can solve.

The program is run at two sets of random values of its latent sites. A kernel takes its priors'
parameters from the first run. From those it then builds the distribution that it assumes at each
site, which must equal the program's in the second run. A site that differs, or that the kernel
never asks about, is a stray.

Two kinds of edit can escape this. One changes the code of a distribution or a part that the kernel shares with the
program. The other changes the density only at values that none of the runs reaches.
"""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import fields, is_dataclass
from functools import cached_property, singledispatch
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.tree_util import all_leaves
from numpyro import handlers
from numpyro.distributions import CategoricalLogits, CategoricalProbs, Distribution, Unit, constraints
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import compute_log_probs
from numpyro.ops.provenance import eval_provenance

from ...audio import InputError
from .program import Program, Values, unwrapped

_SPREAD = 3.0  # of unconstrained values, so that a positive site is tried over many decades
_POOL = 1009  # random numbers, which a larger site repeats

Build = Callable[[Values], Any]
"""From the values of the sites to what a kernel assumes of one of them."""


@singledispatch
def read(model: Any, reading: "Reading") -> Any:
    """A family's hook: ask `reading` about every site, and return whatever the family's kernels work on."""
    raise InputError(f"{model!r} has no kernel of its own.")


class Reading:
    """A program as its family's kernels see it. Nothing is run until it is needed.

    `at` gives values for the second run, in place of random ones. A family's search for a start takes its
    random numbers from `seed`, which is zero unless a fit has several runs.
    """

    seed = 0

    def __init__(self, program: Program, at: Values | None = None) -> None:
        self.program, self._at = program, at or {}
        self._strays: dict[str, str] = {}
        self._asked: set[str] = set()
        self._latent: set[str] = set()
        self._priors: set[str] = set()  # where a stray leaves the rest of the density as the kernel assumes
        self._limits: dict[str, dict[str, str]] = {}

    @cached_property
    def problem(self) -> Any:
        """What the hook `read` made of the program."""
        problem = read(self.program.model, self)
        unknown = [name for name in self._second if name not in self._asked]
        self._strays |= dict.fromkeys(unknown, "is not one that the kernel knows")
        self._priors.update(unknown)
        if not self._strays:  # only a stray needs the runs again, and they can be large
            self._first = self._second = {}
        return problem

    def reseeded(self, seed: int) -> "Reading":
        found = copy(self)
        found.seed = seed
        return found

    @cached_property
    def _first(self) -> dict[str, Any]:
        return _probe(self.program, 0, {})

    @cached_property
    def _second(self) -> dict[str, Any]:
        return _probe(self.program, 1, self._at)

    def strays(self, method: str | None = None) -> dict[str, str]:
        """Each site that the family's kernels, or this one of them, cannot take, and why."""
        _ = self.problem
        return self._strays | self._limits.get(method or "", {})

    def required(self, remedy: str) -> Any:
        """The `problem`, for a task that has no other method to fall back on."""
        if strays := self.strays():
            raise InputError(f"{self.program.label} is beyond its kernel: {causes(strays)}. {remedy}")
        return self.problem

    @cached_property
    def touched(self) -> frozenset[str]:
        """The latent sites that the density of some stray depends on."""
        if not (strays := [name for name in self.strays() if name in self._second]):
            return frozenset()
        seeded = handlers.seed(self.program, 0)
        latent = {name: site["value"] for name, site in self._second.items() if not site["is_observed"]}
        parents = eval_provenance(lambda **values: compute_log_probs(seeded, (), {}, values)[0], **latent)
        return frozenset(latent.keys() & strays).union(*(parents[name] for name in strays))

    @property
    def partly_exact(self) -> bool:
        """Whether the Gibbs steps of some sites are still exact, and gradients can move all the `touched` ones."""
        return (
            self.strays().keys() <= self._priors
            and not self._limits.get("gibbs")
            and bool(self._latent - self.touched)
            and not any(self._second[name]["fn"].support.is_discrete for name in self.touched)
        )

    # What follows is for the hook.

    def parameter(self, name: str, attribute: str, otherwise: Any, per: Build = lambda _: 1) -> Any:
        """A parameter of a site's distribution, divided by `per(values)`; or `otherwise` if it has none."""
        try:
            value = getattr(unwrapped(self._first[name]["fn"]), attribute)
            return np.asarray(value) / per(_values(self._first))
        except (KeyError, AttributeError, ValueError):
            return otherwise

    def prior(
        self, name: str, family: type, shape: tuple[int, ...], *, single: bool = False, **otherwise: Any
    ) -> list[Any]:
        """The fixed parameters, named as in `otherwise`, of a latent site whose prior must be of this family.

        With `single`, each must be one number for the whole site. For a stray they are `otherwise`.
        """
        found = {key: self.parameter(name, key, value) for key, value in otherwise.items()}
        found = {key: float(np.ravel(value)[0]) if single else value for key, value in found.items()}
        usable = self.latent(name, lambda _: family(**found), shape, root=True)
        return list((found if usable else otherwise).values())

    def latent(
        self, name: str, build: Build | Distribution, shape: tuple[int, ...], root: bool = False
    ) -> bool:
        """Whether a latent site is as expected. A `root` depends on no site, so as a stray it spoils no other step."""
        site = self._second.get(name)
        self._latent.add(name)
        if site is not None and site["is_observed"]:
            self.refuse(name, "is observed, where the kernel would infer it")
        elif site is not None and np.shape(site["value"]) != shape:
            self.refuse(name, f"is shaped {np.shape(site['value'])}, where the kernel needs {shape}")
        else:
            self._compare(name, (lambda _: build) if isinstance(build, Distribution) else build, copies=True)
            self._priors |= {name} if root and site is not None else set()
        return name not in self._strays

    def observed(self, name: str, build: Build, value: Any) -> None:
        """Expect a likelihood. `value` is None if the program draws its data."""
        self._compare(name, build)
        if value is not None and name not in self._strays:
            site = self._second[name]
            if not (
                site["is_observed"]
                and np.shape(site["value"]) == np.shape(value)
                and _same(site["value"], value)
            ):
                self.refuse(name, "does not observe what the kernel does")

    def factor(self, name: str, build: Build) -> None:
        self._compare(name, lambda values: Unit(build(values)))

    def together(self, *names: str) -> None:
        """These roots share one step, so if one strays, all do."""
        if strayed := [name for name in names if name in self._strays]:
            self._strays |= {
                name: f"is drawn along with {strayed[0]!r}" for name in names if name not in strayed
            }

    def refuse(self, name: str, why: str, method: str | None = None) -> None:
        """Mark a site as beyond one method of the family, or beyond all."""
        self._asked.add(name)
        (self._strays if method is None else self._limits.setdefault(method, {})).setdefault(name, why)

    def _compare(self, name: str, build: Build, copies: bool = False) -> None:
        """With `copies`, the site may be an array of independent copies of what is built."""
        self._asked.add(name)
        if (site := self._second.get(name)) is None:
            return self.refuse(name, "is missing")
        try:
            with numpyro.validation_enabled(False):
                found, assumed = unwrapped(site["fn"]), unwrapped(build(_values(self._second)))
        except (LookupError, TypeError, ValueError):
            return self.refuse(name, "is not built from the sites, or the shapes, that the kernel expects")
        if type(found) is CategoricalLogits:
            found = CategoricalProbs(found.probs)
        if type(found) is not type(assumed):
            self.refuse(name, f"is {type(found).__name__}, where the kernel needs {type(assumed).__name__}")
        elif site["scale"] is not None and np.any(site["scale"] != 1):
            self.refuse(name, "has its density scaled")
        elif not copies and site["fn"].shape() != assumed.shape():
            self.refuse(name, f"is shaped {site['fn'].shape()}, where the kernel needs {assumed.shape()}")
        elif not _same(found, assumed):
            self.refuse(name, "depends on other values, or in another way, than the kernel assumes")


def causes(strays: Mapping[str, str]) -> str:
    return "; ".join(f"the site {name!r} {why}" for name, why in strays.items())


def _probe(program: Program, seed: int, given: Values) -> dict[str, Any]:
    """The program's sample sites, with every latent one that is not given set at random."""
    generator = np.random.default_rng(seed)

    def choose(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"] or site["name"] in given:
            return given.get(site["name"])
        support, shape = site["fn"].support, site["fn"].shape()
        if (whole := getattr(support, "base_constraint", support)) is constraints.boolean:
            return generator.integers(2, size=shape)
        if isinstance(whole, constraints.integer_interval):
            return generator.integers(whole.lower_bound, whole.upper_bound, shape, endpoint=True)
        try:
            link = biject_to(support)
        except NotImplementedError:
            return None
        # In NumPy, what the program computes from it need not be compiled.
        return np.asarray(link(np.resize(generator.normal(0, _SPREAD, _POOL), link.inverse_shape(shape))))

    run = handlers.substitute(handlers.seed(program, seed), substitute_fn=choose)
    with numpyro.validation_enabled(False):
        return {
            name: site for name, site in handlers.trace(run).get_trace().items() if site["type"] == "sample"
        }


def _values(sites: dict[str, Any]) -> Values:
    return {name: site["value"] for name, site in sites.items()}


def _same(one: Any, other: Any) -> bool:
    """Equal up to rounding and broadcasting, all the way down."""
    if one is other:
        return True
    if isinstance(one, Distribution) or is_dataclass(one):
        return type(one) is type(other) and all(map(_same, _parts(one), _parts(other)))
    if not all_leaves([one, other]):
        parts = [jax.tree.leaves(side) for side in (one, other)]
        return len(parts[0]) == len(parts[1]) and all(map(_same, *parts))
    one, other = np.asarray(one), np.asarray(other)
    tolerance = 1e-9 if jnp.result_type(float) == np.float64 else 1e-4
    try:
        return bool(np.all(one == other) or np.allclose(one, other, rtol=tolerance, atol=0))
    except ValueError:  # shapes that do not broadcast
        return False


def _parts(whole: Any) -> list[Any]:
    if is_dataclass(whole):
        return [getattr(whole, field.name) for field in fields(whole)]
    names = sorted([*whole.gather_pytree_data_fields(), *whole.gather_pytree_aux_fields()])
    return [
        vars(whole).get(name)
        for name in names
        if name not in ("_batch_shape", "_event_shape", "_validate_args")
    ]
