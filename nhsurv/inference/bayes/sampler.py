"""Drawing from a posterior with emcee.

Most steps are jumps to an independent draw from a mixture that imitates the posterior, so a walker forgets its past in
a few steps, and Metropolis's rule corrects whatever the mixture gets wrong. The other steps are differential evolution,
which goes where the mixture does not.
"""

from typing import Any

import numpy as np

from nhsurv._types import Array
from nhsurv.inference.bayes.chains import mixing
from nhsurv.inference.bayes.posterior import Density
from nhsurv.inference.bayes.proposals import TMixture, learn_proposal
from nhsurv.inference.parallel import Workers
from nhsurv.model.blocks import row_chunks

_ENSEMBLES = 2
_JUMPS = 0.9  # the share of steps
_BURN_IN = 25
_MOST_ROUNDS, _STEPS_PER_ROUND = 20, 10  # of learning; a burn-in of given length allows a round for so many steps
_FEWEST_STEPS, _MOST_STEPS = 100, 4000
_WANTED_EFFECTIVE = 5000
_ROWS_AT_ONCE = 10_000_000  # rows × positions: about a second's work, after which the progress bar moves


def import_emcee() -> Any:
    try:
        import emcee
    except ImportError as error:
        raise ImportError(
            "This needs emcee, which is nhsurv's 'bayes' extra. Install it with `pip install emcee`, or with "
            '`pip install ".[bayes]"` in a clone of nhsurv.'
        ) from error
    return emcee


def _first_state(density: Density, proposal: TMixture, walkers: int, seed: int) -> Any:
    """emcee's state of an ensemble: the walkers, their densities and the random stream."""
    rng = np.random.RandomState(seed)
    positions, heights = np.empty((walkers, len(density.free))), np.full(walkers, -np.inf)
    for shrinkage in 0.8 ** np.arange(80):  # a peak may touch the end of a prior's range
        outside = np.isinf(heights)
        if not outside.any():
            break
        positions[outside] = proposal.stretched(shrinkage).draw(outside.sum(), rng)
        heights[outside] = density(positions[outside])
    return import_emcee().State(positions, heights, random_state=rng.get_state())


def _walk(density: Density, proposal: TMixture, state: Any, steps: int) -> tuple[Any, Array]:
    """An ensemble's state afterwards, and its path: steps × walkers × positions."""
    emcee = import_emcee()

    def jump(positions: Array, rng: np.random.RandomState) -> tuple[Array, Array]:
        targets = proposal.draw(len(positions), rng)
        here, there = np.split(proposal.log_density(np.vstack([positions, targets])), 2)
        return targets, here - there

    # Steps of a quarter of the distance between two walkers stay on a curved ridge.
    # They need not span every direction, since the jumps do, so there may be fewer walkers than parameters.
    evolution = emcee.moves.DEMove(gamma0=0.25, live_dangerously=True)
    moves = [(emcee.moves.MHMove(jump), _JUMPS), (evolution, 1 - _JUMPS)]
    sampler = emcee.EnsembleSampler(*state.coords.shape, density, moves=moves, vectorize=True)
    with np.errstate(all="ignore"):
        return sampler.run_mcmc(state, steps, skip_initial_state_check=True), sampler.get_chain()


class _Ensembles:
    """The ensembles side by side. Paths are steps × the walkers of all × positions. The bar counts likelihoods."""

    def __init__(
        self, density: Density, walkers: int, rounds: int, rng: np.random.Generator, workers: Workers, bar: Any
    ) -> None:
        self.density, self.walkers, self.workers, self.bar = density, walkers, workers, bar
        self.at_once = max(_ROWS_AT_ONCE // density.rows, 1)
        self.proposal = learn_proposal(density, rounds, rng, self._evaluate)
        seeds = rng.integers(2**32, size=_ENSEMBLES)
        self.states = [_first_state(density, self.proposal, walkers, seed) for seed in seeds]

    def _evaluate(self, positions: Array) -> Array:
        heights = np.empty(len(positions))
        for part in row_chunks(len(positions), self.at_once):
            heights[part] = self.density(positions[part])
            self.bar.update(len(heights[part]))
        return heights

    def expect(self, steps: int) -> None:
        self.bar.total = self.bar.n + steps * _ENSEMBLES * self.walkers

    def walk(self, steps: int) -> Array:
        path = np.empty((steps, _ENSEMBLES * self.walkers, len(self.density.free)))
        for part in row_chunks(steps, int(np.clip(self.at_once // self.walkers, 1, 250))):
            tasks = [(self.density, self.proposal, state, len(path[part])) for state in self.states]
            results = list(self.workers.results(_walk, tasks))
            self.states = [state for state, _ in results]
            path[part] = np.concatenate([piece for _, piece in results], axis=1)
            self.bar.update(path[part, :, 0].size)
        return path

    def until_enough(self) -> Array:
        density, path = self.density, self.walk(_FEWEST_STEPS)
        while len(path) < _MOST_STEPS:
            vectors = density.fit.coordinates.to_vector(density.named_points(path))[..., density.free]
            shortfall = _WANTED_EFFECTIVE / np.maximum(np.nan_to_num(mixing(vectors)[1]).min(), 1.0)
            if shortfall <= 1:
                break
            # A tenth more than it seems to need, and at most as far again, since that estimate is rough.
            steps = int(min(len(path) * min(1.1 * shortfall - 1, 1), _MOST_STEPS - len(path)))
            self.expect(steps)
            path = np.concatenate([path, self.walk(steps)])
        return path


def draw_chains(
    density: Density, walkers: int, n_burn: int | None, n_steps: int | None, rng: np.random.Generator, workers: Workers
) -> Array:
    """Steps × walkers × P, as points. A length that is None is as long as it needs to be."""
    burn_in = _BURN_IN if n_burn is None else n_burn
    rounds = _MOST_ROUNDS if n_burn is None else min(n_burn // _STEPS_PER_ROUND, _MOST_ROUNDS)
    with workers.bar(None, "Posterior") as bar, np.errstate(all="ignore"):
        ensembles = _Ensembles(density, walkers, rounds, rng, workers, bar)
        ensembles.expect(burn_in + (n_steps or _FEWEST_STEPS))
        ensembles.walk(burn_in)
        return density.named_points(ensembles.until_enough() if n_steps is None else ensembles.walk(n_steps))
