"""Every kind of fit that can be stored, by its id."""

from polars_het.estimators import ar1, fgls, gls, random_effects, two_way
from polars_het.estimators.glm.families import BINOMIAL, POISSON
from polars_het.estimators.instruments import estimator as instruments
from polars_het.fitting.kinds import LEAST_SQUARES

KINDS = {
    kind.id: kind
    for kind in [
        LEAST_SQUARES,
        *fgls.KINDS.values(),
        *[gls.KIND, ar1.KIND, random_effects.KIND, two_way.KIND],
        *[POISSON.kind, BINOMIAL.kind],
        *instruments.KINDS.values(),
    ]
}
