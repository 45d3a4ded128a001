"""Regression for thousands of groups at a time, when the error variance is not constant.

Importing the package registers the `.het` namespace on Polars' frames and expressions. The names
in `__all__` and the module `polars_het.sql` are public. Every other module is internal.
"""

from importlib import import_module as _import
from typing import TYPE_CHECKING as _TYPE_CHECKING

import polars as _pl
from polars.dataframe import group_by as _groupings
from polars.lazyframe.group_by import LazyGroupBy as _LazyGroupBy

if _TYPE_CHECKING:
    from polars_het import sql
    from polars_het.common.warning import HetWarning
    from polars_het.covariance.cluster import Cluster
    from polars_het.covariance.hac import DriscollKraay, NeweyWest
    from polars_het.covariance.known import Known
    from polars_het.estimators.ar1 import AR1
    from polars_het.estimators.random_effects import RandomEffects
    from polars_het.model.decay import Decay
    from polars_het.model.expression_trees import fitted
    from polars_het.model.frequency import Frequency
    from polars_het.model.responses import Responses
    from polars_het.model.window import Window
    from polars_het.namespace import Het, on
    from polars_het.namespace.comparing import compare
    from polars_het.namespace.reading import read
    from polars_het.namespace.storage import combine, restore

__all__ = [
    "AR1",
    "Cluster",
    "Decay",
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
    "read",
    "restore",
    "sql",
]

# The modules are loaded when they are first used, so that the import costs next to nothing.
_HOMES = {
    "AR1": "estimators.ar1",
    "Cluster": "covariance.cluster",
    "Decay": "model.decay",
    "DriscollKraay": "covariance.hac",
    "Frequency": "model.frequency",
    "Het": "namespace",
    "HetWarning": "common.warning",
    "Known": "covariance.known",
    "NeweyWest": "covariance.hac",
    "RandomEffects": "estimators.random_effects",
    "Responses": "model.responses",
    "Window": "model.window",
    "combine": "namespace.storage",
    "compare": "namespace.comparing",
    "fitted": "model.expression_trees",
    "on": "namespace",
    "read": "namespace.reading",
    "restore": "namespace.storage",
}


def _register(name: str, *kinds: type) -> None:
    """Polars' own registration would cache the namespace on its frame, and keep both alive."""
    own = property(lambda frame: getattr(_import("polars_het.namespace"), name)(frame))
    for kind in kinds:
        kind.het = own  # type: ignore[attr-defined]


_register("Het", _pl.DataFrame, _pl.LazyFrame)
_register("Expressions", _pl.Expr)
_register("OnGroups", _groupings.GroupBy, _groupings.RollingGroupBy, _groupings.DynamicGroupBy)
_register("OnGroups", _LazyGroupBy)

if not _TYPE_CHECKING:  # A type checker would take it to mean that every name exists.

    def __getattr__(name: str) -> object:
        if name in __all__:
            home = _import(f"polars_het.{_HOMES.get(name, name)}")
            return globals().setdefault(name, getattr(home, name) if name in _HOMES else home)
        if name.startswith("_"):
            raise AttributeError(f"polars_het has no {name!r}")
        verbs = _import("polars_het.namespace")
        advice = verbs.hints.advice(name, __all__)
        if hasattr(verbs.Het, name):
            advice = f"it is a frame's, as in df.het.{name}(...)"
        raise AttributeError(f"polars_het has no {name!r}; {advice}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
