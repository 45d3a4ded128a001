"""What a fit is and can do, as its estimator declares it."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from polars_het.common.capabilities import Capability as Can
from polars_het.common.capabilities import Lack, needs
from polars_het.fitting.links import IDENTITY, Link

USUAL = frozenset(
    {
        *[Can.SCORES, Can.LEVERAGE, Can.HAT_BLOCKS, Can.REPORTS, Can.PREDICTION, Can.STORAGE],
        *[Can.POOLING, Can.OTHER_MEAN, Can.ABSORB, Can.WINDOW, Can.FREQUENCY, Can.SPARK],
        *[Can.CLASSICAL, Can.STORED_CLASSICAL, Can.MEAN],
    }
)
"""What a fit can offer if its last step is weighted least squares."""

LINEAR = USUAL | {Can.VARIANCE_MODEL, Can.KNOWN_ERRORS, Can.NEW_ERROR, Can.MOMENTS, Can.BOOTSTRAP}
"""What it can offer if its residuals also estimate errors around a linear mean."""

NOT_SUMS = (
    "it works on the sums of least squares. To compare segments, interact them with the terms and "
    "use `wald`."
)
_RARE = {
    Can.INSTRUMENTS: Lack("fit without instruments", "call it on the fit that `iv` gives."),
    Can.VARIANCE_POWER: Lack("fit without a log link", "call it on a `poisson` or `tweedie` fit."),
    Can.QUANTILES: Lack(
        "fit of another estimator", "call it on the data, or on an `ols` or `quantile` fit."
    ),
    Can.CALIBRATION: Lack(
        "`gls`, `iv`, `logit` or `quantile` fit",
        "it needs independent errors around a mean; use `ols`, `fgls`, `poisson` or `tweedie`.",
    ),
    Can.OFFSET: Lack("a linear model", "subtract it from the response, or use `poisson`."),
}


class Words(NamedTuple):
    """How reports name a fit's numbers."""

    r_squared: str = "R²"
    sse: str | None = None  # if reports show it
    variance: str | None = None  # the square of `sigma`, likewise
    residual: str = "residual"  # of a fit that has no weights of the user's
    dropped: str = "null, NaN or weight 0"  # why a row may be left out


class SmallSamples(NamedTuple):
    """How a fit differs from least squares in small samples. The keys are covariances' labels."""

    further_df: Mapping[str, int] = {}  # that an interval needs to hold its level
    further_df_if_normal: Mapping[str, int] = {}
    cure: str | None = None  # for too few df, if it has no better covariance
    known_variance: bool = False  # whether classical standard errors estimate none
    by_events: bool = False  # whether a small sample is one with few events
    pooled_bias: float = 0.0  # of a mean of groups, over its shift under its weights' square roots


@dataclass(frozen=True, eq=False)
class FitKind:
    """A kind can do nothing that it does not list."""

    id: str  # which a stored fit holds, and so can never change
    noun: str  # for errors
    can: frozenset[Can] = frozenset()
    parameters: Mapping[str, float] = field(default_factory=dict)  # such as a power
    link: Link = IDENTITY
    loss: Literal["squares", "deviance", "check"] = "squares"  # what its `sse` sums
    minimises_loss: bool = True
    weighs_trials: bool = False  # whether a row's weight is its number of trials
    words: Words = Words()  # noqa: RUF009
    small_samples: SmallSamples = SmallSamples()  # noqa: RUF009
    first_format: int = 1  # of stored fits, that can hold it
    reasons: Mapping[Can, Lack] = field(default_factory=dict)

    @property
    def label(self) -> str:
        """Its id and its parameters, as a stored fit holds them."""
        given = (f"{name}={value!r}".removesuffix(".0") for name, value in self.parameters.items())
        return f"{self.id} ({', '.join(given)})" if self.parameters else self.id

    def lacking(self, these: Iterable[Can], why: str, subject: str | None = None) -> "FitKind":
        """This kind without these capabilities, and with the reason that an error gives."""
        reasons = dict.fromkeys(these, Lack(subject or self.noun, why))
        return replace(self, can=self.can - reasons.keys(), reasons={**self.reasons, **reasons})

    def lack(self, capability: Can) -> Lack:
        unexplained = Lack(self.noun, "this estimator does not offer that.")
        return {**_RARE, **self.reasons}.get(capability, unexplained)

    def require(self, traits: Collection[str]) -> None:
        """Raise if a call with these traits needs what this kind cannot do."""
        for capability, needer in needs(traits):
            if capability not in self.can:
                raise ValueError(self.lack(capability).sentence(capability, needer))


LEAST_SQUARES = FitKind(
    "least squares",
    "least-squares fit",
    LINEAR | {Can.POWER, Can.ADDING, Can.QUANTILES, Can.CALIBRATION, Can.EXTENSION},
)


def reweighted_kind(name: str, noun: str, *more: Can) -> FitKind:
    """A kind that is least squares on rows which it has reweighted or whitened."""
    return (
        FitKind(name, noun, LINEAR | set(more), words=Words(residual="weighted residual"))
        .lacking([Can.ADDING], "it works on the sums of least squares.")
        .lacking(
            [Can.POWER],
            "a power has no meaning once the variance of y as it is has a model; call it on the "
            "data, or on an `ols` or `wls` fit.",
        )
    )
