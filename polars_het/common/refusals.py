"""What does not work with what.

A call has *traits*: its verb's name, and those below. The errors, the suite of laws and the table
in docs/combinations.md all follow from `REFUSALS`.
"""

from collections.abc import Collection, Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple


class Trait(StrEnum):
    """Each is named as an error has it."""

    ABSORB = "absorbed effects"
    THIRD_FACTOR = "third absorbed factor"
    NO_TERMS = "model of effects alone"
    UNABSORBED = "fit without absorbed effects"
    WINDOW = "het.Window"
    GRID = "window with `every`"
    FREQUENCY = "het.Frequency"
    CATEGORICAL = "categorical regressor"
    LEARNED = "learned term"

    FGLS = "`fgls` fit"
    MEAN_BY_ML = "`fgls` with variance='mean' and method='ml'"
    GLS = "`gls` fit"
    AR1 = "het.AR1"
    TWO_WAY = "two-way het.RandomEffects"
    MATRIX = "n×n `omega`"
    GLM = "`poisson` or `logit` fit"
    IV = "`iv` fit"
    NOT_IV = "fit without instruments"

    LEVERAGE = "HC2 to HC5"
    CLUSTER = "het.Cluster"
    MULTIWAY = "second clustering"
    CR2 = "CR2"
    CR3 = "CR3"
    NEWEY_WEST = "het.NeweyWest"
    DRISCOLL_KRAAY = "het.DriscollKraay"
    KNOWN = "het.Known"

    INTERVAL = "`predict` with an interval"
    PREDICTION_INTERVAL = "a prediction interval"
    ROW_BOOTSTRAP = "`wild_bootstrap` without clusters"

    RESTORED = "restored fit"
    NEW_COV = "a covariance that was not stored"
    COMBINED = "combined fit"
    SHRUNKEN = "shrunken fit"
    OWN_COV = "a `cov` of its own"
    STALE = "absorbed, `poisson` or `logit` fit that was shrunken after `restore`"
    SPARK = "Spark frame"


class Refusal(NamedTuple):
    """None of `these` takes any of `those`."""

    these: Sequence[str]
    those: Sequence[Trait]
    why: str  # in which TERM stands for the name of the term that has the trait
    error: type[Exception] = ValueError


T = Trait
_OF_IV = ["first_stage", "overidentification", "endogeneity", "anderson_rubin"]
_OF_LEAST_SQUARES = [
    *["bp", "white", "goldfeld_quandt", "brown_forsythe", "durbin_watson", "variance_model"],
    *["diagnose", "boxcox", "plot.boxcox", "plot.scale_location", "fgls", "gls"],
]
_OF_ROWS = [
    *["gls", "fgls", "goldfeld_quandt", "brown_forsythe", "durbin_watson", "chow", "boxcox"],
    *["diagnose", "moments", "augment", "wild_bootstrap", "poisson", "logit", "iv", *_OF_IV],
    "average_effect",
    *["plot.residuals", "plot.scale_location", "plot.qq", "plot.boxcox"],
]
_OVER_TIME = [T.NEWEY_WEST, T.DRISCOLL_KRAAY]
_DUMMIES = "make them dummies, as with C(...)"

NO_ROWS = (
    "this needs the rows, which a restored fit does not have. It has `predict`, `glance`, `vcov`, "
    "`wald`, `delta`, `pool`, `shrink`, `rank`, `summary` and `plot.coefficients`, with its "
    "stored covariance or, unless it is from `iv`, the classical one."
)
ONLY_SUMS = (
    "this needs the rows, and a combined fit has only their sums. Those give classical, HC0 and "
    "HC1 standard errors, `bp` and `white` on the model's terms, and all that a restored fit has."
)
NEEDS_ORDER = (
    "this needs each row on its own. Repeat the rows, or use a method that only sums, such as "
    "`bp`, `white`, an HC covariance or het.Cluster."
)

REFUSALS = [
    Refusal(
        [*_OF_ROWS, "ols", "wls", "bp", "white", "variance_model", "partial", T.NEW_COV],
        [T.RESTORED],
        NO_ROWS,
    ),
    Refusal([*_OF_ROWS, T.LEVERAGE, T.CLUSTER, *_OVER_TIME, T.KNOWN], [T.COMBINED], ONLY_SUMS),
    Refusal(
        [
            *(verb for verb in _OF_ROWS if verb not in ("augment", "plot.residuals", "plot.qq")),
            *["ols", "wls", "robust_se", "bp", "white", "variance_model", "partial", "vcov"],
            *["wald", "delta", "pool", "shrink", "rank", "plot.precision", "plot.shrinkage"],
            *[T.INTERVAL, T.OWN_COV],
        ],
        [T.SHRUNKEN],
        "only its shrunken terms have standard errors. Do this on the fit that `shrink` "
        "was called on. A shrunken fit has `predict`, `augment`, `glance`, `effects`, `store`, "
        "`summary` and `plot.coefficients`.",
    ),
    Refusal(
        ["predict", "effects", "store"],
        [T.STALE],
        "its other terms would have to be estimated again from the rows. Shrink it before `store`.",
    ),
    Refusal(
        [*_OF_LEAST_SQUARES, T.KNOWN, T.PREDICTION_INTERVAL],
        [T.GLM],
        "it needs a model of the variance around a linear mean. Here the variance changes with "
        "the mean by nature, which robust standard errors allow for.",
    ),
    Refusal(
        [*_OF_LEAST_SQUARES, T.PREDICTION_INTERVAL],
        [T.IV],
        "it is valid only where the disturbances do not depend on the regressors. Robust "
        "standard errors and method='gmm' allow for unequal variances.",
    ),
    Refusal([T.WINDOW], [T.SPARK], "windows are fitted only on Polars frames and in SQL."),
    Refusal(
        ["gls", "goldfeld_quandt", "partial", T.KNOWN, T.MEAN_BY_ML],
        [T.ABSORB],
        f"{_DUMMIES}. Absorbed effects work with HC, cluster and HAC covariances, the other tests, "
        "`boxcox`, `diagnose`, and every other `fgls`.",
    ),
    Refusal(
        [T.INTERVAL, "average_effect"], [T.ABSORB], f"they have no standard errors; {_DUMMIES}."
    ),
    Refusal(
        [T.LEVERAGE],
        [T.THIRD_FACTOR],
        "leverages are known with one or two absorbed factors; use cov='HC1' or het.Cluster.",
    ),
    Refusal(["effects", "within"], [T.UNABSORBED], "give it some, as in absorb='firm'."),
    Refusal(
        [
            "wald",
            "delta",
            "chow",
            "wild_bootstrap",
            "moments",
            "coefficients",
            "plot.coefficients",
            "plot.precision",
            "plot.rolling",
            "plot.levels",
            *["pool", "shrink", "rank", "plot.shrinkage"],
        ],
        [T.NO_TERMS],
        "it has no coefficients; `effects` and `glance` give its results.",
    ),
    Refusal(
        [
            "goldfeld_quandt",
            "brown_forsythe",
            "durbin_watson",
            T.ROW_BOOTSTRAP,
            T.AR1,
            T.TWO_WAY,
            T.MATRIX,
            T.NEWEY_WEST,
        ],
        [T.FREQUENCY],
        NEEDS_ORDER,
    ),
    Refusal(
        ["augment", "fitted", "residual"],
        [T.WINDOW],
        "a row is in many windows, and so has no one fitted value. `predict` gives each row that "
        "of the last window before it.",
    ),
    Refusal(["partial"], [T.WINDOW], "windows share rows; key it by the day."),
    Refusal(
        ["partial"],
        [T.LEARNED],
        "TERM learns from its rows, so it would mean something else in each part. Fix its numbers, "
        "as in I(x - 10), poly(x, 2, raw=True) or bs(x, knots=[5], lower_bound=0, upper_bound=10).",
    ),
    Refusal(["coefficients"], [T.GRID], "it needs a window at each row's time; leave `every` out."),
    Refusal(
        ["coefficients"],
        [T.CATEGORICAL],
        "it must know its fields beforehand, and TERM has dummies; make them columns, or use "
        "`df.het.ols`.",
        TypeError,
    ),
    Refusal(["chow", "partial"], [T.FGLS, T.GLS], "it works on the sums of least squares."),
    Refusal(
        ["chow", "partial", "moments", "wild_bootstrap"],
        [T.GLM, T.IV],
        "it works on the sums of least squares. To compare segments, interact them with the terms "
        "and use `wald`.",
    ),
    Refusal(["poisson", "logit"], [T.IV], "it would ignore the instruments."),
    Refusal(_OF_IV, [T.NOT_IV], "call it on the fit that `iv` gives."),
    Refusal(
        ["boxcox", "plot.boxcox"],
        [T.FGLS, T.GLS],
        "a power has no meaning once the variance of y as it is has a model; call it on the data, "
        "or on an `ols` or `wls` fit.",
    ),
    Refusal(
        [T.KNOWN],
        [T.GLS],
        "it has no meaning where `omega` already states the disturbances' covariance; use "
        "cov='classical', or het.Known on an `ols` fit.",
    ),
    Refusal(
        [T.KNOWN, T.CR2, T.CR3, "wild_bootstrap"],
        [T.MEAN_BY_ML],
        "it has no meaning for an estimate that is not linear in y; use method='iterated', or CR1.",
    ),
    Refusal(
        [T.PREDICTION_INTERVAL],
        [T.MATRIX],
        "that does not give the variance of a new row; use interval='confidence'.",
    ),
    Refusal(
        [T.CR2, T.CR3], [T.MULTIWAY], "it is defined for one clustering; CR0 and CR1 take several."
    ),
    Refusal(
        ["wild_bootstrap"],
        [T.MULTIWAY, *_OVER_TIME, T.KNOWN],
        "it draws for each row, or for each cluster of one clustering.",
    ),
    Refusal(
        ["chow"],
        [T.CR2, T.MULTIWAY, *_OVER_TIME, T.KNOWN],
        "it has classical and HC covariances, and one clustering by CR0, CR1 or CR3. For others, "
        "interact the terms with the segment and use `wald`.",
    ),
]


def spelled(trait: str) -> str:
    return trait if isinstance(trait, Trait) else f"`{trait}`"


def refuse(traits: Collection[str], terms: Mapping[str, str] | None = None) -> None:
    """Raise if two of the traits do not work together. `terms` names a term that has each."""
    for these, those, why, error in REFUSALS:
        for that in filter(traits.__contains__, those):
            for this in filter(traits.__contains__, these):
                term = repr(terms[that]) if terms and that in terms else "the term"
                raise error(f"{spelled(this)} takes no {that}: {why.replace('TERM', term)}")
