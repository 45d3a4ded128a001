"""Regression for thousands of groups at a time, when the error variance is not constant.

Importing the package registers the `.het` namespace on Polars' frames and expressions. The names
in `__all__` and the module `polars_het.sql` are public. Every other module is internal.
"""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from polars_het import sql
from polars_het.common.warning import HetWarning
from polars_het.covariance.cluster import Cluster
from polars_het.covariance.hac import DriscollKraay, NeweyWest
from polars_het.covariance.known import Known
from polars_het.estimators.ar1 import AR1
from polars_het.estimators.random_effects import RandomEffects
from polars_het.model.expression_trees import fitted
from polars_het.model.frequency import Frequency
from polars_het.model.responses import Responses
from polars_het.model.window import Window
from polars_het.namespace import Het, on
from polars_het.namespace import register as _register
from polars_het.namespace.comparing import compare
from polars_het.namespace.hints import advice as _advice
from polars_het.namespace.storage import combine, restore

__all__ = [
    "AR1",
    "Cluster",
    "DriscollKraay",
    "Frequency",
    "Het",
    "HetWarning",
    "Known",
    "NeweyWest",
    "RandomEffects",
    "Responses",
    "Window",
    "combine",
    "compare",
    "fitted",
    "on",
    "restore",
    "sql",
]

_register()

if not _TYPE_CHECKING:  # A type checker would take it to mean that every name exists.

    def __getattr__(name: str) -> object:
        verb = not name.startswith("_") and hasattr(Het, name)
        advice = f"it is a frame's, as in df.het.{name}(...)" if verb else _advice(name, __all__)
        raise AttributeError(f"polars_het has no {name!r}; {advice}")
