"""The figures that only some fits have, which `summary` and `compare` both show."""

from collections.abc import Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.estimators.instruments import stages
from polars_het.estimators.instruments.estimator import IVFit
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.inference.instruments import overidentification
from polars_het.report.labels import printable
from polars_het.sources.query import Model


class Figure(NamedTuple):
    name: str
    values: Array  # (groups, any number)
    decimals: int
    terms: Sequence[str] = ()  # that several values are of

    def text(self, group: int) -> str:
        """Empty if the group has none."""
        starts = [f"{printable(term)}: " for term in self.terms] or repeat("")
        both = zip(starts, self.values[group], strict=False)
        return "; ".join(f"{start}{v:,.{self.decimals}f}" for start, v in both if np.isfinite(v))


def figures(fit: Fit, model: Model, inference: Inference, decimals: int) -> list[Figure]:
    """`decimals` are those of shares, such as R²."""
    summary, sandwich, found = fit.summary(), model.cov.sandwich(fit), []

    def add(name: str, decimals: int, *values: Array | None, of: Sequence[str] = ()) -> None:
        if values and values[0] is not None:
            found.append(Figure(name, np.column_stack(values), decimals, of))  # type: ignore[arg-type]

    add("Within R²", decimals, summary.get("r_squared_within"))
    add("Clusters", 0, *(only(fit.sound, each) for each in sandwich.meat.clusters))
    if model.kind.loss == "deviance":
        add("Deviance", 1, summary["sse"])
        add("Dispersion", decimals, summary["sigma"] ** 2)
    if isinstance(fit, IVFit) and (two := fit.stages).space.n_instruments.any():
        tests = stages.first_stage_tests(two, model.cov)
        f = (test.as_f(count, inference)[0] for test, count in tests)
        names = fit.x.names[two.space.n_exogenous :] if len(tests) > 1 else []
        add("First-stage F", 1, *map(only, two.endogenous.T, f), of=names)
        if len(tests) > 1:
            add("Conditional F", 1, stages.conditional_f(two, model.cov), of=names)
        elif tests and (two.space.n_instruments > 1).any():
            add("Effective F", 1, stages.effective_f(two, model.cov))
        p_value = overidentification(fit, model.cov).columns["p_value"]
        add("Overidentification p", decimals, np.asarray(p_value))
    return found
