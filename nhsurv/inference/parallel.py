"""Long work in pieces: through joblib, with a progress bar, and with the same result for any number of workers."""

import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from nhsurv._types import Array, Seed

_Result = TypeVar("_Result")
MOST_REPLICATES = 1_000_000  # of a bootstrap or a simulation; their Monte Carlo error is then a thousandth
_BAR_DELAY = 3  # seconds before progress is shown unasked


def generator(rng: Seed) -> np.random.Generator:
    return np.random.default_rng(rng.randint(2**31, size=4) if isinstance(rng, np.random.RandomState) else rng)


def seed_from(rng: Seed) -> int:
    return int(generator(rng).integers(2**63))


def own_seed(rng: Seed, times: Array) -> int:
    """One for these data alone, so that the draws for two samples are independent even under the same `rng`."""
    return seed_from(rng) ^ zlib.crc32(np.unique(times).tobytes())


def batch_size(rows: int) -> int:
    """How many samples of that many rows are fitted side by side. The workers have no say in it."""
    return int(np.clip(20_000 // rows, 1, 250))


def pieces(count: int, rows: int, rng: Seed) -> list[tuple[int, np.random.Generator]]:
    """`count` fits of that many rows, as batches with their own random streams."""
    size = batch_size(rows)
    sizes = [min(size, count - start) for start in range(0, count, size)]
    seeds = generator(rng).integers(2**63, size=len(sizes))
    return [(each, np.random.default_rng(seed)) for each, seed in zip(sizes, seeds, strict=True)]


@dataclass(frozen=True)
class Workers:
    """`progress=None` shows a bar only in a terminal or a notebook, once the work has taken a while."""

    n_jobs: int | None = None
    progress: bool | None = False

    def bar(self, total: int | None, name: str) -> Any:
        from tqdm.auto import tqdm

        if self.progress is None:
            return tqdm(total=total, desc=name, disable=None, delay=_BAR_DELAY)
        return tqdm(total=total, desc=name, disable=not self.progress)

    def results(self, function: Callable[..., _Result], tasks: Sequence[Sequence[Any]]) -> Iterable[_Result]:
        """`function(*task)` for each task, in order and as soon as the backend can give it."""
        import joblib

        has_generator = joblib.parallel.get_active_backend()[0].supports_return_generator
        pool = joblib.Parallel(self.n_jobs, return_as="generator" if has_generator else "list")
        return pool(joblib.delayed(function)(*task) for task in tasks)

    def map(
        self, function: Callable[..., _Result], tasks: Sequence[Sequence[Any]], sizes: Sequence[int], name: str
    ) -> list[_Result]:
        """The same as a list, under a progress bar in which each task counts for its size."""
        results = []
        with self.bar(sum(sizes), name) as bar:
            for result, size in zip(self.results(function, tasks), sizes, strict=True):
                results.append(result)
                bar.update(size)
        return results

    def replicate(self, function: Callable[..., Array], count: int, rows: int, rng: Seed, name: str) -> Array:
        """`function(size, rng)` over the pieces of `count` replicates, joined."""
        tasks = pieces(count, rows, rng)
        return np.concatenate(self.map(function, tasks, [size for size, _ in tasks], name))
