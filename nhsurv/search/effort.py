"""How hard to search."""

from collections.abc import Callable
from dataclasses import dataclass

# Peaks this close to the best, in log-likelihood, lie inside a 95% likelihood interval, so they are reported.
RIVAL_MARGIN = 2.0
NEGLIGIBLE_GAIN = 0.01  # in log-likelihood: well beyond the tolerance of any stage, and too small to matter
# Rows that stand in for a sample may misjudge a peak by this much, so a stage on them keeps more than the margin.
SUMMARY_ERROR = 0.3
ROUGH_ERROR_PER_EVENT = 2e-3  # and by this much more, if they are a few dozen, or hide how covariates shape the law
MANY_PARAMETERS = 5  # from here on basins lie close together, and some are hidden by the usual summary and starts


@dataclass(frozen=True)
class Effort:
    """The defaults are those of an ordinary fit. Rows are counted for each form of row."""

    iterations: int | None = None  # the user's limit on each stage, in place of the two below
    margin: float = RIVAL_MARGIN  # how far below the best a peak still matters
    report: Callable[[str], None] | None = None  # takes a line of progress
    shortcuts: bool = True  # whether lanes may stop early, and a pilot's rows stand for effects that are not on time
    exploring_iterations: int = 40
    final_iterations: int = 400
    most_kept: int = 6  # of a sample's peaks, and as many again of its lanes under way
    scattered_starts: int = 0  # besides the lattice
    coarse_rows: int = 32  # in the summary on which all starts climb
    fine_rows: int = 600  # in the summary on which the leaders walk their ridges
    subsample_rows: int = 250  # in the subsample that keeps its covariates


BEST_ONLY = Effort(margin=0.0)  # for refits, whose rival peaks and messages nobody reads
