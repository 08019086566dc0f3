"""Drawing from a posterior with emcee.

Most steps are jumps to an independent draw from a mixture that imitates the posterior, so a walker forgets its past in
a few steps, and Metropolis's rule corrects whatever the mixture gets wrong. The other steps are differential evolution,
which goes where the mixture does not.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from nhsurv._errors import ConvergenceError
from nhsurv._types import Array
from nhsurv.inference.bayes.chains import WORST_R_HAT, mixing
from nhsurv.inference.bayes.posterior import Density
from nhsurv.inference.bayes.proposals import TMixture, learn_proposal
from nhsurv.inference.parallel import Workers
from nhsurv.model.blocks import row_chunks

_ENSEMBLES = 2
_JUMPS = 0.9  # the share of steps
_BURN_IN = 25
_MOST_ROUNDS, _STEPS_PER_ROUND = 20, 10  # of learning; a burn-in of given length allows a round for so many steps
_FIRST_STEPS = 100
# A default walk ends after so many rows × positions, about half a minute's work, and within these numbers of steps.
_MOST_WORK, _STEP_LIMITS = 8e7, (400, 4000)
_MOST_OVERRUN = 2  # times as many steps, for chains that have not mixed by then
_WANTED_EFFECTIVE = 5000
_MOST_STEPS_AT_ONCE = 250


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
    positions, heights = np.empty((walkers, density.fit.k)), np.full(walkers, -np.inf)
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


def _further_steps(density: Density, path: Array) -> int:
    """How many it seems to need for enough effective draws, as far as a default may go."""
    steps, walkers, _ = path.shape
    most = int(np.clip(_MOST_WORK / (walkers * density.rows), *_STEP_LIMITS))
    vectors = density.fit.coordinates.to_vector(density.named_points(path))[..., density.fit.layout.free]
    r_hat, effective = mixing(vectors)
    # R-hat squared exceeds 1 by about the steps that a walker takes to forget its past, over the steps taken.
    needed = steps * (r_hat.max() ** 2 - 1) / (WORST_R_HAT**2 - 1)
    has_run_out = needed > steps >= _STEP_LIMITS[1]
    if has_run_out or min(needed, _STEP_LIMITS[1]) > _MOST_OVERRUN * most:
        raise ConvergenceError(
            f"The chains mix too slowly for a default length (R-hat is {r_hat.max():.2f} after {steps} steps), as they "
            f"may at an edge or with many strata or levels. Fit a simpler model, or pass n_steps={2 * needed:.0f}."
        )
    if needed > steps:
        most = min(_MOST_OVERRUN * most, _STEP_LIMITS[1])
    shortfall = _WANTED_EFFECTIVE / np.maximum(np.nan_to_num(effective).min(), 1.0)
    if shortfall <= 1:
        return 0
    # A tenth more than that, and at most as far again, since the estimate is rough.
    return int(np.clip(steps * min(1.1 * shortfall - 1, 1), 0, max(most - steps, 0)))


def draw_chains(
    density: Density, walkers: int, n_burn: int | None, n_steps: int | None, rng: np.random.Generator, workers: Workers
) -> Array:
    """Steps × the walkers of all ensembles × P, as points. A length that is None is as long as it needs to be."""
    burn_in = _BURN_IN if n_burn is None else n_burn
    rounds = _MOST_ROUNDS if n_burn is None else min(n_burn // _STEPS_PER_ROUND, _MOST_ROUNDS)
    with workers.bar(None, "Posterior") as bar, np.errstate(all="ignore"):  # the bar counts likelihoods
        proposal = learn_proposal(replace(density, progress=bar.update), rounds, rng)
        states = [_first_state(density, proposal, walkers, seed) for seed in rng.integers(2**32, size=_ENSEMBLES)]

        def walk(steps: int) -> Array:
            path = np.empty((steps, _ENSEMBLES * walkers, density.fit.k))
            bar.total = bar.n + path[..., 0].size
            for part in row_chunks(steps, int(np.clip(density.at_once // walkers, 1, _MOST_STEPS_AT_ONCE))):
                tasks = [(density, proposal, state, len(path[part])) for state in states]
                states[:], pieces = zip(*workers.results(_walk, tasks), strict=True)
                path[part] = np.concatenate(pieces, axis=1)
                bar.update(path[part, :, 0].size)
            return path

        path = walk(burn_in + (n_steps or _FIRST_STEPS))[burn_in:]
        while n_steps is None and (steps := _further_steps(density, path)):
            path = np.concatenate([path, walk(steps)])
        return density.named_points(path)
