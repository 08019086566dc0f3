"""What a fit may be used for. Each use lists its obstacles once, and each obstacle gives its reason once."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from nhsurv._errors import DataError
from nhsurv.estimation.fit import Fit


@dataclass(frozen=True)
class Obstacle:
    applies: Callable[[Fit], object]
    reason: str  # follows "… is not available"
    way_out: str


_BY_ROWS = "Use bootstrap(method='rows') or profile_interval."
_PENALTY = Obstacle(
    lambda fit: fit.specification.penalty,
    "with a penalty (penalizer or fit_regularized), which biases the estimates and leaves no count of parameters",
    "Use cross-validation or nhsurv.bootstrap, or fit without it.",
)
_SHRUNKEN = Obstacle(
    lambda fit: fit.specification.penalty,
    "with a penalty, since fits to data drawn from shrunken estimates would be shrunk twice",
    "Use bootstrap(method='rows').",
)
_EDGE = Obstacle(
    lambda fit: fit.diagnosis.status == "edge",
    "for a fit that is a hard-edge artefact",
    "Use a family with fewer parameters, or hold a shape with fixed=.",
)
_SAMPLING_WEIGHTS = Obstacle(
    lambda fit: fit.sampling,
    "with sampling weights, because their weighted sum is no likelihood",
    "Use lr_test, the fit's intervals or a bootstrap by rows, which all allow for the weights.",
)
_CLUSTERS = Obstacle(
    lambda fit: fit.covariance_type == "cluster",
    "with clusters, because the likelihood takes their rows as independent",
    "Use lr_test, the fit's intervals or a bootstrap by rows, which allow for them; or model them with frailty=.",
)
_NO_DATA = Obstacle(
    lambda fit: fit.data is None, "since its data were removed by remove_data()", "Fit the model again."
)
_BACKGROUND = Obstacle(
    lambda fit: fit.specification.excess,
    "with background=, because it needs the population's whole survival curve, and the fit has only its hazard at each "
    "exit",
    "Pass life_table= to get_prediction or plots.survival, look at the martingale residuals, or bootstrap by rows.",
)
_INTERVALS = Obstacle(
    lambda fit: fit.sample.upper is not None,
    "for interval-censored data, because the inspection times are unknown",
    _BY_ROWS,
)
_RECURRENCE = Obstacle(lambda fit: fit.has_recurrent_events, "for recurrent events", _BY_ROWS)
_FRACTIONS = Obstacle(
    lambda fit: fit.sampling or fit.sample.has_fractional_counts,
    "unless any weights are whole counts, since it needs one row for each subject",
    "Use bootstrap(method='rows').",
)
_NO_EVENTS = Obstacle(
    lambda fit: not fit.events,
    "without any event, since no resample would have one",
    "Use the fit's own intervals.",
)
_NO_SUBJECTS = Obstacle(
    lambda fit: fit.size < 2, "where the counts add up to under 2", "Pass sampling weights as sample_weights."
)
_LOST_CLUSTERS = Obstacle(
    lambda fit: fit.covariance_type == "cluster" and fit.sample.clusters is None,
    "for a fit that nhsurv 0.1 stored without the clusters",
    "Fit the model again.",
)


class Use:
    def __init__(self, *obstacles: Obstacle) -> None:
        self._obstacles = obstacles

    def obstacle(self, fit: Fit) -> Obstacle | None:
        return next((each for each in self._obstacles if each.applies(fit)), None)

    def permits(self, fit: Fit) -> bool:
        return self.obstacle(fit) is None

    def require(self, fit: Fit, what: str) -> None:
        """`what` starts the sentence, as in "A forecast"."""
        if obstacle := self.obstacle(fit):
            raise DataError(f"{what} is not available {obstacle.reason}. {obstacle.way_out}")


PREDICTION = Use(_EDGE)
STANDARD_ERRORS = Use(_PENALTY)  # and Wald tests, and a count of the parameters for AIC
BAND = Use(_PENALTY, _EDGE)
PROFILE = Use(_PENALTY, _EDGE, replace(_NO_DATA, way_out="Fit the model again, or pass interval='wald'."))
LIKELIHOOD = Use(_PENALTY, _SAMPLING_WEIGHTS, _CLUSTERS)  # to rank, to sample a posterior, to test a fit
LIKELIHOOD_RATIO = Use(_PENALTY, _EDGE)
MODEL_FREE_CHECK = Use(_BACKGROUND)  # against curves of the data, which count deaths from every cause
RESAMPLING = Use(_NO_DATA, _EDGE, _NO_EVENTS, _NO_SUBJECTS, _LOST_CLUSTERS)
# Of data sets like the fitted one.
SIMULATION = Use(_NO_DATA, _NO_EVENTS, _INTERVALS, _BACKGROUND, _RECURRENCE, _FRACTIONS, _SHRUNKEN, _CLUSTERS)
FORECAST = Use(_PENALTY, _EDGE, _BACKGROUND)
