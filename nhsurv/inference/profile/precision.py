"""How closely the ends of an interval are sought."""

from dataclasses import dataclass, field

from nhsurv.inference.profile._constrained import StepControl


@dataclass(frozen=True)
class Precision:
    """The defaults give an end to about a thousandth of the interval's width."""

    summary_rows: int = 80  # for each kind of row and pattern of covariates. They give the likelihood to about 1e-3
    tracing_steps: int = 40  # along each parameter's profile
    retraces: bool = True  # whether the traces start once more, from a point that the first ones found
    starts: int = 8  # from anchors, for each end
    boundary_points: int = 256  # the most that are searched for further starts
    ascent: StepControl = field(default_factory=StepControl)


USUAL = Precision()
# For a plotted band, which the eye reads to about a hundredth of its width.
DRAWN = Precision(summary_rows=40, starts=4, boundary_points=128, ascent=StepControl(tolerance=5e-3, iterations=40))
# For a light model in an average. Its own ends may fall a few hundredths short, which its weight makes negligible.
ROUGH = Precision(
    summary_rows=32,
    tracing_steps=12,
    retraces=False,
    starts=3,
    boundary_points=0,
    ascent=StepControl(tolerance=5e-3, iterations=10),
)
