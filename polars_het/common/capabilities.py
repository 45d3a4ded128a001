"""What a kind of fit can offer, and which verbs and features need it."""

from collections.abc import Collection, Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

from polars_het.common.refusals import OF_INSTRUMENTS, OTHER_MODELS, Trait, spelled


class Capability(Enum):
    SCORES = auto()  # It has a bread, and a score for each row.
    CLASSICAL = auto()
    LEVERAGE = auto()
    HAT_BLOCKS = auto()  # It is linear in y, or taken to be at its last step.
    KNOWN_ERRORS = auto()  # The user may state its errors' covariance.
    BOOTSTRAP = auto()  # It can be fitted again to another y by algebra alone.
    REPORTS = auto()
    PREDICTION = auto()
    MEAN = auto()  # Its predictions are means, and so can be averaged.
    NEW_ERROR = auto()  # It knows the variance of a new row's error.
    CALIBRATION = auto()  # Its errors are independent, with a spread that it models for each row.
    STORAGE = auto()
    STORED_CLASSICAL = auto()  # A stored fit gives classical errors, beside those it was given.
    POOLING = auto()
    VARIANCE_MODEL = auto()  # Its residuals estimate errors around a linear mean.
    VARIANCE_POWER = auto()  # Its variance is a power of its mean, under a log link.
    POWER = auto()  # Its response may still be transformed.
    EXTENSION = auto()  # It can be fitted again with further regressors.
    ADDING = auto()  # Its sums add across parts of the rows.
    MOMENTS = auto()
    OTHER_MEAN = auto()  # Its model can be fitted with another link.
    QUANTILES = auto()  # Its rows and weights are those that its quantiles would have.
    INSTRUMENTS = auto()
    ABSORB = auto()
    WINDOW = auto()
    FREQUENCY = auto()
    OFFSET = auto()
    SPARK = auto()


C, T = Capability, Trait
NEEDED_BY: Mapping[Capability, Sequence[str]] = {
    C.SCORES: [
        *["robust_se", "vcov", "wald", "delta", "plot.precision", "stability", "plot.stability"],
        *[T.PLAIN_HC, T.LEVERAGE, T.CLUSTER, T.NEWEY_WEST, T.DRISCOLL_KRAAY],
    ],
    C.CLASSICAL: [T.CLASSICAL],
    C.LEVERAGE: [T.LEVERAGE, "plot.residuals", "plot.qq"],
    C.VARIANCE_MODEL: [
        *["bp", "white", "goldfeld_quandt", "brown_forsythe", "durbin_watson", "variance_model"],
        *["diagnose", "plot.scale_location", "fgls", "gls"],
    ],
    C.CALIBRATION: ["calibrate", "anomalies"],
    C.VARIANCE_POWER: ["park"],
    C.POWER: ["boxcox", "plot.boxcox"],
    C.KNOWN_ERRORS: [T.KNOWN],
    C.HAT_BLOCKS: [T.CR2, T.CR3],
    C.NEW_ERROR: [T.PREDICTION_INTERVAL, T.NORMAL_ERRORS],
    C.ADDING: ["chow", "partial"],
    C.MOMENTS: ["moments"],
    C.BOOTSTRAP: ["wild_bootstrap"],
    C.REPORTS: [
        "glance",
        "checks",
        "summary",
        "compare",
        "plot.coefficients",
        "plot.levels",
        "plot.rolling",
        "plot.quantiles",
    ],
    C.PREDICTION: [
        "predict",
        "to_sql",
        "augment",
        "average_effect",
        "margins",
        "plot.effect",
        "plot.residuals",
        "plot.qq",
        "plot.band",
    ],
    C.MEAN: ["average_effect"],
    C.QUANTILES: ["koenker_bassett"],
    C.STORAGE: ["store"],
    C.POOLING: ["pool", "shrink", "rank", "plot.shrinkage"],
    C.OTHER_MEAN: OTHER_MODELS,
    C.INSTRUMENTS: OF_INSTRUMENTS,
    C.ABSORB: [T.ABSORB],
    C.WINDOW: [T.WINDOW],
    C.FREQUENCY: [T.FREQUENCY],
    C.OFFSET: [T.OFFSET],
    C.SPARK: [T.SPARK],
}
FEATURES = {C.ABSORB, C.WINDOW, C.FREQUENCY, C.OFFSET, C.SPARK}
"""The capabilities that a fit's own call needs. The others are needed by what is asked of it."""


class Lack(NamedTuple):
    """Why a kind of fit lacks a capability."""

    subject: str  # how an error names the fit
    why: str

    def sentence(self, capability: Capability, needer: str) -> str:
        if capability in FEATURES:
            return f"{self.subject} takes no {needer}: {self.why}"
        return f"{spelled(needer)} takes no {self.subject}: {self.why}"


def needs(traits: Collection[str]) -> list[tuple[Capability, str]]:
    """Each capability that a call with these traits needs, and the trait that needs it."""
    return [(each, name) for each, names in NEEDED_BY.items() for name in names if name in traits]
