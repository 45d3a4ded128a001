"""The figures that only some fits have, which `summary` and `compare` both show."""

from typing import NamedTuple

import numpy as np

from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.estimators.instruments import stages
from polars_het.estimators.instruments.estimator import Instrumented
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.inference.instruments import overidentification
from polars_het.sources.query import Model


class Figure(NamedTuple):
    name: str
    values: Array  # (groups, any number)
    decimals: int

    def text(self, group: int) -> str:
        """Empty if the group has none."""
        known = (value for value in self.values[group] if np.isfinite(value))
        return "; ".join(f"{value:,.{self.decimals}f}" for value in known)


def figures(fit: Fit, model: Model, inference: Inference, decimals: int) -> list[Figure]:
    """`decimals` are those of shares, such as R²."""
    summary, sandwich, found = fit.summary(), model.cov.sandwich(fit), []

    def add(name: str, decimals: int, *values: Array | None) -> None:
        if values and values[0] is not None:
            found.append(Figure(name, np.column_stack(values), decimals))  # type: ignore[arg-type]

    add("Within R²", decimals, summary.get("r_squared_within"))
    add("Clusters", 0, *(only(fit.sound, each) for each in sandwich.meat.clusters))
    if fit.link is not None:
        add("Deviance", 1, summary["sse"])
        add("Dispersion", decimals, summary["sigma"] ** 2)
    if isinstance(fit, Instrumented) and (two := fit.stages).space.n_instruments.any():
        tests = [stages.relevance(two.space, each, model.cov) for each in two.first]
        f = (test.as_f(two.space.n_instruments, inference)[0] for test in tests)
        add("First-stage F", 1, *(only(own, v) for own, v in zip(two.endogenous.T, f, strict=True)))
        if len(tests) > 1:
            add("Conditional F", 1, stages.conditional_f(two, model.cov))
        elif tests and (two.space.n_instruments > 1).any():
            add("Effective F", 1, stages.effective_f(two, model.cov))
        add("Overidentification p", decimals, overidentification(fit, model.cov).p_value)
    return found
