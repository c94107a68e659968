"""A program's Markov chains on the engine: how long they are, what is kept of a draw, and how they go on."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from operator import itemgetter
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array, lax

from ...audio import Clip, InputError
from ...audio.errors import one_of
from ...models.features import device
from ..core import hooks, retention
from ..core.compiling import once
from ..core.hooks import Effort
from ..core.identified import identified
from ..core.program import LARGE, Program, Values
from ..core.reading import Reading
from ..core.result import Checkpoint, Job, Options, Result, Run
from ..progress import bar
from . import engine
from .engine import Chain, Engine, Kernel, Schedule

Placed = tuple[Any, Any]
"""A chain's context, and what its kernel starts from."""


class Sampler(ABC):
    """A method of Markov chains, made ready for one program. The position of its kernel is the latent values."""

    kind: ClassVar[str] = "mcmc"
    optimised: ClassVar[bool] = False  # see `Engine`
    chains: ClassVar[int] = 4  # of a run, by default
    walkers = 0  # in an ensemble, whose position holds so many chains

    def __init__(self, reading: Reading, method: Any, warmup: int, keywords: Values) -> None:
        self.reading, self.program, self.method = reading, reading.program, method
        self.warmup, self.keywords = warmup, dict(keywords)
        # On a processor, threads beat vectors even for 256 chains of a program with 64 data.
        self.chain_method = self.keywords.pop(
            "chain_method", "vectorized" if device.on_accelerator() else "parallel"
        )
        one_of("chain_method", self.chain_method, ("parallel", "vectorized"))

    @staticmethod
    def effort(program: Program, method: Any) -> Effort:
        """Each limit is the warm-up and three rounds of draws, which are 1, 2 and 4 steps apart."""
        return Effort(150, 100, 850) if program.size > LARGE else Effort(300, 500, 3800)

    @abstractmethod
    def kernel(self, context: Any) -> Kernel: ...

    @abstractmethod
    def search(self, run: Run, options: Options) -> list[Placed]:
        """The chains of one run."""

    @abstractmethod
    def at(self, values: Values, observed: Values) -> Placed:
        """A chain that starts at these latent values, and sees any other data. Both may be traced."""

    def begin(self, driver: Engine, placed: Placed, key: np.ndarray, schedule: Schedule) -> Chain:
        return driver.begin(*placed, key, schedule)

    def warnings(self, stats: Values) -> tuple[str, ...]:
        return ()

    def labelled(self, stats: Values) -> Values:
        """With any that follow from a chain's place among the others."""
        return stats

    def over_walkers(self, function: Callable[..., Any], *stacked: Any) -> Any:
        """On a processor one at a time is quicker, since each then skips the branches that it does not take."""
        if self.chain_method == "vectorized":
            return jax.vmap(function)(*stacked)
        return lax.map(lambda one: function(*one), stacked)

    def engine(self) -> Engine:
        """Its draws are the sites' values and the identified quantities."""

        def described(key: Array, values: Values) -> tuple[Values, Values]:
            return self.program.with_deterministic(values), identified(self.program, values, key)

        def each_walker(key: Array, values: Values) -> tuple[Values, Values]:
            return self.over_walkers(described, jax.random.split(key, self.walkers), values)

        return Engine(
            lambda context: self.kernel(context)._replace(
                describe=each_walker if self.walkers else described
            ),
            self.optimised,
            vectorised=self.chain_method == "vectorized",
        )


def sample(kind: type[Sampler], job: Job) -> Iterator[Result]:
    """Draws, and for as long as the caller asks and the limit allows, as many again that lie twice as far apart.

    Each round replaces the last. So memory stays the same, and the first half of a slow chain is discarded.
    """
    program, options = job.reading.program, job.options
    own = hooks.effort(program.model, program, job.method) if options.until_checked else None
    effort = own or kind.effort(program, job.method)
    schedule = Schedule(
        effort.warmup if options.warmup is None else options.warmup, options.draws or effort.draws
    )
    seconds = program.data.duration if isinstance(program.data, Clip) and program.size > LARGE else 1
    limit = options.steps or schedule.warmup + (effort.steps - effort.warmup) / max(1, round(seconds))

    sampler = kind(job.reading, job.method, schedule.warmup, options.keywords)
    placed = [one for run in job.runs() for one in sampler.search(run, options)]
    driver, keys = sampler.engine(), engine.keys(jax.random.fold_in(job.key, options.runs), len(placed))
    chains = [sampler.begin(driver, one, key, schedule) for one, key in zip(placed, keys, strict=True)]
    bulky = retention.bulky(program, schedule.draws * len(chains) * max(1, sampler.walkers), options)
    unmoved = tuple(name for name in program.names("latent") if name not in program.placeholders)
    while True:
        result, chains = _drawn(sampler, driver, chains, bulky, unmoved, options.progress)
        yield replace(result, runs=options.runs)
        schedule, unmoved = Schedule(0, schedule.draws, 2 * schedule.thinning), result.unmoved
        if options.draws or not options.until_checked or chains[0].steps + schedule.steps > limit:
            return
        chains = [one._replace(schedule=schedule) for one in chains]


def resume(
    sampler: Sampler, saved: Checkpoint, last: Values, draws: int, bulky: list[str], progress: bool | None
) -> Result:
    """More draws of stopped chains. `last` is any draw of theirs."""
    driver, schedule = sampler.engine(), Schedule(0, draws, saved.thinning)
    blank = sampler.begin(driver, once(sampler.at, last, {}), np.zeros(2, np.uint32), schedule)
    paths, structure = jax.tree.flatten_with_path(_arrays(blank))
    if missing := [name for path, _ in paths if (name := jax.tree_util.keystr(path)) not in saved.arrays]:
        raise InputError(
            f"The chains' saved state has no {missing[0]}, so it is of another kernel or another version. "
            "Use fit(..., init=posterior), which warms up again."
        )

    def restored(index: int) -> Chain:
        numbers = [saved.arrays[jax.tree_util.keystr(path)][index] for path, _ in paths]
        leaves = [
            jax.random.wrap_key_data(one, impl=jax.random.key_impl(leaf)) if engine.is_key(leaf) else one
            for one, (_, leaf) in zip(numbers, paths, strict=True)
        ]
        return Chain(**jax.tree.unflatten(structure, leaves), schedule=schedule, steps=saved.steps)

    chains = [restored(index) for index in range(len(next(iter(saved.arrays.values()))))]
    return _drawn(sampler, driver, chains, bulky, tuple(saved.unmoved), progress)[0]


def _drawn(
    sampler: Sampler,
    driver: Engine,
    chains: list[Chain],
    bulky: list[str],
    unmoved: tuple[str, ...],
    progress: bool | None,
) -> tuple[Result, list[Chain]]:
    """One schedule of every chain. Only sites that were `unmoved` so far can still be."""
    schedule, size = chains[0].schedule, max(1, sampler.walkers)
    keepers = [
        [retention.Keeper(bulky, schedule.draws, size * len(chains)) for _ in range(size)] for _ in chains
    ]

    def apart(rows: Any) -> list[Any]:
        """Each walker's."""
        return [jax.tree.map(itemgetter(np.s_[:, at]), rows) for at in range(sampler.walkers)] or [rows]

    def keep(index: int, rows: tuple[Values, Values]) -> list[tuple[Values, Values]]:
        pairs = zip(keepers[index], apart(rows), strict=True)
        return [
            (keeper.reduced(values) if bulky else values, summaries) for keeper, (values, summaries) in pairs
        ]

    def as_result(described: tuple[Values, Values], info: Values, keeper: retention.Keeper) -> Result:
        (values, summaries), stats = jax.tree.map(lambda one: one[None], (described, info))
        moments, basis = keeper.kept() if bulky else ({}, None)
        return Result(sampler.kind, values, stats, moments=moments, basis=basis, identified=summaries)

    with bar("sampling", schedule.steps * len(chains), progress) as advance:
        found = list(driver.run(chains, advance, keep))
    each = (
        map(as_result, one.described, apart(one.info), own) for one, own in zip(found, keepers, strict=True)
    )
    result = retention.joined([one for walkers in each for one in walkers], axis=0)
    result = replace(result, stats=sampler.labelled(result.stats))
    unmoved = tuple(name for name in unmoved if _unmoved(result, [one.start[name] for one in found], name))
    chains = [one.chain for one in found]
    keywords = {**sampler.keywords, "chain_method": sampler.chain_method}
    own = None if isinstance(sampler.method, str) else sampler.method
    saved = Checkpoint(
        _stacked(chains), sampler.warmup, chains[0].steps, schedule.thinning, keywords, unmoved, own
    )
    return replace(result, warnings=sampler.warnings(result.stats), unmoved=unmoved, checkpoint=saved), chains


def _unmoved(result: Result, starts: list[np.ndarray], name: str) -> bool:
    """A discrete site may rightly be certain, if some chain came to its value from elsewhere."""
    value = (result.basis or result.values)[name]
    if not np.all(value == value[0, 0]):
        return False
    return value.dtype.kind == "f" or all(np.all(one == value[0, 0]) for one in starts)


def _arrays(chain: Chain) -> dict[str, Any]:
    return {"context": chain.context, "state": chain.state, "key": chain.key}


def _stacked(chains: list[Chain]) -> dict[str, np.ndarray]:
    each = [
        {
            jax.tree_util.keystr(path): jax.random.key_data(leaf) if engine.is_key(leaf) else leaf
            for path, leaf in jax.tree.leaves_with_path(_arrays(chain))
        }
        for chain in chains
    ]
    return {name: np.stack([np.asarray(one[name]) for one in each]) for name in each[0]}
