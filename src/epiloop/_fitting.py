"""`fit` and `numpyro_model`: each is `specify`, and then a method of its result."""

from collections.abc import Callable
from typing import Any

from epiloop._data import Data
from epiloop._keywords import forwards, taken_by
from epiloop._result import Fit
from epiloop._specification import Specification, deferred, specify
from epiloop.models.record import Model


@forwards(Specification.fit)
@forwards(specify)
def fit(data: Data, **options: Any) -> Fit:
    """Fit a model to all regions at once, in float64. It is `specify(data, ...).fit(...)`.

    Parameters
    ----------
    data
        As for `specify`.

    Returns
    -------
    Fit
        Also if it has not converged: see its `diagnostics` and `warnings`.

    Examples
    --------
    >>> fit = epiloop.fit("demo", model="tracker", regions=["Brisca", "Eskaria"], out="runs/two")
    >>> fit.diagnostics.converged
    True
    """
    specification = deferred(data, **taken_by(specify, options))
    return specification.fit(**taken_by(Specification.fit, options))


@forwards(specify)
def numpyro_model(model: str | Model, data: Data, **options: Any) -> Callable[..., None]:
    """Return a model on its data for numpyro. Call `numpyro.enable_x64()` first.

    Parameters
    ----------
    model, data
        As for `specify`.

    Returns
    -------
    callable
        A plain numpyro model of no arguments, for `NUTS`, `SVI` or `Predictive`.

    Examples
    --------
    >>> import numpyro
    >>> numpyro.enable_x64()
    >>> model = epiloop.numpyro_model("seirb", "demo", regions=["Brisca"])
    >>> kernel = numpyro.infer.NUTS(model)
    """
    return specify(data, model=model, **options).numpyro_model()
