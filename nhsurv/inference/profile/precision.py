"""How closely the ends of an interval are sought."""

from dataclasses import dataclass, field, replace

from nhsurv.inference.profile._ascent import StepControl


@dataclass(frozen=True)
class Precision:
    """The defaults give an end to about a thousandth of the interval's width."""

    summary_rows: int = 80  # for each kind of row and pattern of covariates. They give the likelihood to about 1e-3
    tracing_steps: int = 40  # along each parameter's profile
    starts: int = 8  # from anchors, for each end
    confirming_rows: int = 300  # of a costly average, on which each end is evaluated once more
    is_thorough: bool = True  # whether it looks again: by more traces, a search, the boundary and lower levels
    interpolation: float = 0.01  # the error of an interpolated end, as a share of its distance from the estimate
    ascent: StepControl = field(default_factory=StepControl)

    def in_subspaces(self) -> "Precision":
        """Those hold an end only to about a hundredth of the width, so it is sought no more closely."""
        ascent = replace(self.ascent, tolerance=COARSE.ascent.tolerance)
        return replace(self, interpolation=COARSE.interpolation, ascent=ascent)


USUAL = Precision()
# For a plotted band, which the eye reads to about a hundredth of its width, and for a light model in an average.
COARSE = Precision(
    summary_rows=32,
    tracing_steps=14,
    starts=3,
    confirming_rows=60,
    is_thorough=False,
    interpolation=0.02,
    ascent=StepControl(tolerance=5e-3, iterations=14),
)
# For a simulation study, whose Monte Carlo error hides a hundredth of a width, but not a ridge that was missed.
FOR_COVERAGE = Precision(summary_rows=COARSE.summary_rows, ascent=StepControl(tolerance=1e-3))
