"""The figures that only some fits have, which `summary` and `compare` both show."""

from itertools import repeat
from typing import NamedTuple

import numpy as np

from polars_het.common.tables import only
from polars_het.fitting.estimates import Figure, Inference
from polars_het.fitting.fit import Fit
from polars_het.report.labels import printable
from polars_het.sources.query import Model


class ShownFigure(NamedTuple):
    name: str
    figure: Figure
    decimals: int

    def text(self, group: int) -> str:
        """Its values, or nothing if the group has none."""
        starts = [f"{printable(term)}: " for term in self.figure.terms] or repeat("")
        both = zip(starts, (values[group] for values in self.figure.values), strict=False)
        return "; ".join(f"{start}{v:,.{self.decimals}f}" for start, v in both if np.isfinite(v))


def figures(fit: Fit, model: Model, inference: Inference, decimals: int) -> list[ShownFigure]:
    """`decimals` are those of shares, such as R²."""
    summary = fit.summary()
    words = model.kind.words
    clusters = model.cov.sandwich(fit).meat.clusters
    found = [
        Figure("Within R²", [summary["r_squared_within"]] if "r_squared_within" in summary else []),
        Figure("Clusters", [only(fit.sound, each) for each in clusters], 0),
        *([Figure(words.sse, [summary["sse"]], 1)] if words.sse else []),
        *([Figure(words.variance, [summary["sigma"] ** 2])] if words.variance else []),
        *model.estimator.figures(fit, model.cov, inference),
    ]
    return [
        ShownFigure(each.name, each, decimals if each.decimals is None else each.decimals)
        for each in found
        if each.values
    ]
