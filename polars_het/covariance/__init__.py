"""Covariances of the coefficients: one bread, and a small meat for each estimator."""

from typing import TypeAlias

from polars_het.covariance.cluster import Cluster
from polars_het.covariance.hac import DriscollKraay, NeweyWest
from polars_het.covariance.hc import KINDS, Classical, Heteroskedastic
from polars_het.covariance.known import Known
from polars_het.covariance.sandwich import Covariance
from polars_het.model.inputs import Inputs

Cov: TypeAlias = str | Cluster | NeweyWest | DriscollKraay | Known

_NAMED: dict[str, Covariance] = {
    "classical": Classical(),
    **{kind.lower(): Heteroskedastic(kind) for kind in KINDS},
}


def bind_covariance(cov: object, inputs: Inputs) -> Covariance:
    """Resolve a verb's `cov`, and add the columns that it needs to the inputs."""
    if isinstance(cov, Cluster | NeweyWest | DriscollKraay | Known):
        return cov._bind(inputs)
    if isinstance(cov, str) and cov.lower() in _NAMED:
        return _NAMED[cov.lower()]
    names = ", ".join(repr(named.label) for named in _NAMED.values())
    raise (ValueError if isinstance(cov, str) else TypeError)(
        f"`cov` must be one of {names}, or a value: het.Cluster('firm'), het.NeweyWest('time'), "
        f"het.DriscollKraay('time') or het.Known('variance'); got {cov!r}"
    )
