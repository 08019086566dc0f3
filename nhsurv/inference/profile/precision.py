"""How closely the ends of an interval are sought."""

from dataclasses import dataclass, field

from nhsurv.inference.profile._ascent import StepControl


@dataclass(frozen=True)
class Precision:
    """The defaults give an end to about a thousandth of the interval's width."""

    summary_rows: int = 80  # for each kind of row and pattern of covariates. They give the likelihood to about 1e-3
    tracing_steps: int = 40  # along each parameter's profile
    confirms: bool = True  # whether a search looks beyond the traces
    starts: int = 8  # from anchors, for each end
    boundary_points: int = 256  # the most that are searched for further starts
    interpolation: float = 0.01  # the error of an interpolated end, as a share of its distance from the estimate
    ascent: StepControl = field(default_factory=StepControl)


USUAL = Precision()
# For a plotted band, which the eye reads to about a hundredth of its width, and for a light model in an average.
COARSE = Precision(
    summary_rows=40,
    tracing_steps=20,
    confirms=False,
    starts=4,
    boundary_points=64,
    interpolation=0.02,
    ascent=StepControl(tolerance=5e-3, iterations=25),
)
