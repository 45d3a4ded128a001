"""Every kind of fit that can be stored, by its id."""

import re
from contextlib import suppress
from dataclasses import replace

from polars_het.estimators import ar1, fgls, gls, random_effects, two_way
from polars_het.estimators.glm import tweedie
from polars_het.estimators.glm.families import BINOMIAL, POISSON
from polars_het.estimators.instruments import estimator as instruments
from polars_het.estimators.quantile import estimator as quantile
from polars_het.fitting.kinds import LEAST_SQUARES, FitKind

KINDS = {
    kind.id: kind
    for kind in [
        LEAST_SQUARES,
        *fgls.KINDS.values(),
        *[gls.KIND, ar1.KIND, random_effects.KIND, two_way.KIND],
        *[POISSON.kind, BINOMIAL.kind, tweedie.KIND],
        *[quantile.ONE, quantile.SEVERAL],
        *instruments.KINDS.values(),
    ]
}
LATEST_FORMAT = max(kind.first_format for kind in KINDS.values())


def kind_of(label: str) -> FitKind | None:
    """The kind that has this label, if any."""
    with suppress(KeyError, ValueError):
        given = {name: float(value) for name, value in re.findall(r"(\w+)=([^,)]+)", label)}
        kind = KINDS[label.rpartition(" (")[0] if given else label]
        own = replace(kind, parameters=given)
        return own if given.keys() == kind.parameters.keys() and own.label == label else None
    return None
