"""Epidemic models in which people react to risk.

Each name is imported when it is first used, so that `import epiloop` loads neither JAX nor pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from epiloop import models as models
    from epiloop import validate as validate
    from epiloop._comparing import compare as compare
    from epiloop._data import load as load
    from epiloop._data import prepare as prepare
    from epiloop._demo import demo as demo
    from epiloop._fitting import fit as fit
    from epiloop._fitting import numpyro_model as numpyro_model
    from epiloop._hubs import submit as submit
    from epiloop._projecting import explore as explore
    from epiloop._projecting import forecast as forecast
    from epiloop._reproducing import reproduce as reproduce
    from epiloop._result import Fit as Fit
    from epiloop._result import open_run as open_run
    from epiloop._simulating import simulate as simulate
    from epiloop._specification import Specification as Specification
    from epiloop._specification import specify as specify
    from epiloop._vensim import compare_vensim as compare_vensim
    from epiloop._vensim import read_vensim as read_vensim
    from epiloop._vensim import simulate_vensim as simulate_vensim
    from epiloop.analysis.forecasting.scenarios import Intervention as Intervention
    from epiloop.analysis.forecasting.scenarios import Scenario as Scenario
    from epiloop.analysis.results import Results as Results
    from epiloop.analysis.synthetic.hub import synthetic_hub as synthetic_hub
    from epiloop.data_pipeline.errors import InputError as InputError
    from epiloop.data_pipeline.panel import Panel as Panel
    from epiloop.models.quantities import Constant as Constant
    from epiloop.models.quantities import Next as Next
    from epiloop.models.quantities import Parameter as Parameter
    from epiloop.models.quantities import Values as Values
    from epiloop.models.record import Inputs as Inputs
    from epiloop.models.record import Model as Model
    from epiloop.models.record import Observation as Observation
    from epiloop.models.timeline import Timeline as Timeline
    from epiloop.models.walks import Walk as Walk

_HOMES = {
    "Constant": "models.quantities",
    "Fit": "_result",
    "InputError": "data_pipeline.errors",
    "Inputs": "models.record",
    "Intervention": "analysis.forecasting.scenarios",
    "Model": "models.record",
    "Next": "models.quantities",
    "Observation": "models.record",
    "Panel": "data_pipeline.panel",
    "Parameter": "models.quantities",
    "Results": "analysis.results",
    "Scenario": "analysis.forecasting.scenarios",
    "Specification": "_specification",
    "Timeline": "models.timeline",
    "Values": "models.quantities",
    "Walk": "models.walks",
    "compare": "_comparing",
    "compare_vensim": "_vensim",
    "demo": "_demo",
    "explore": "_projecting",
    "fit": "_fitting",
    "forecast": "_projecting",
    "load": "_data",
    "numpyro_model": "_fitting",
    "open_run": "_result",
    "prepare": "_data",
    "read_vensim": "_vensim",
    "reproduce": "_reproducing",
    "simulate": "_simulating",
    "simulate_vensim": "_vensim",
    "specify": "_specification",
    "submit": "_hubs",
    "synthetic_hub": "analysis.synthetic.hub",
}
_MODULES = ("models", "validate")
__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("epiloop")
    if name in _MODULES:
        return import_module(f"epiloop.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'epiloop' has no attribute {name!r}")
    return getattr(import_module(f"epiloop.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
