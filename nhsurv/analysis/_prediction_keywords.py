"""`get_prediction`'s keywords, for the results that predict as a single fit does."""

import inspect

from nhsurv.results.predicting import Predicting


def prediction_keywords(*, without: tuple[str, ...] = ()) -> list[inspect.Parameter]:
    parameters = inspect.signature(Predicting.get_prediction).parameters.values()
    return [each for each in parameters if each.kind is each.KEYWORD_ONLY and each.name not in without]
