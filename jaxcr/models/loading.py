"""`load`, which is the one place that lists the families that a file may hold."""

import os
from pathlib import Path

from jaxcr.display.tables import printable
from jaxcr.messages import warn
from jaxcr.models.direct.predictor import LinkPredictor
from jaxcr.models.hazards.predictor import StepPredictor
from jaxcr.models.mixture.predictor import MixturePredictor
from jaxcr.models.parametric.predictor import ParametricPredictor
from jaxcr.models.saved import file
from jaxcr.models.saved.reading import read_model
from jaxcr.models.saved.result import SavedModel

_FAMILIES = (StepPredictor, MixturePredictor, ParametricPredictor, LinkPredictor)


def load(path: str | os.PathLike[str]) -> SavedModel:
    """Read a model that `fit.save` wrote. None of the file's text is run as code.

    Every release reads the files of every earlier one. A file that is damaged, or is from a later
    version of the format, is refused.

    Args:
        path: The JSON file.

    Returns:
        A model with `coef`, `vcov`, `predict`, `standardize` and `simulate`. `score` takes it
        as it does a fit.

    Examples:
        >>> import pathlib, tempfile
        >>> import jaxcr
        >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(pathlib.Path(folder, "model.json"))
        ...     model = jaxcr.load(pathlib.Path(folder, "model.json"))
        >>> model.predict({"age": 70, "sex": "F"}, 120).round(3)
           row        cause   time  estimate
        0    0        death  120.0     0.426
        1    0  progression  120.0     0.074
    """
    path = Path(path).expanduser()
    content = file.content_of(path)
    try:
        model = read_model(file.opened(content), _FAMILIES)
    except file.NewerFormat as error:
        raise ValueError(f"{path.name!r} {error}") from None
    except ValueError as error:
        raise ValueError(
            f"Cannot load {path.name!r}: {printable(error)}. Get a fresh copy of the file that "
            "fit.save() wrote."
        ) from None
    for caution in model.contents.cautions:
        warn(f"The model in {path.name!r} comes with a warning: {caution}")
    return model
