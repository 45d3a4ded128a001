"""Absorbed factors spelled out, for methods that need the hat matrix off its diagonal."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import Rows, Vector, VectorKernel
from polars_het.fitting.absorbing.panel import Panel
from polars_het.fitting.absorbing.projection import Projection
from polars_het.fitting.absorbing.sweeping import Swept
from polars_het.fitting.core import FitCore
from polars_het.fitting.regression import regress
from polars_het.fitting.solution import Problem
from polars_het.model.limits import check_term_count

_NOISE = 1e-8  # of a dummy's length


def orthonormal_dummies(
    fit: FitCore, panel: Panel, chosen: Sequence[bool], others: Projection
) -> tuple[Engine, VectorKernel]:
    """A basis of what the chosen factors add to the `others`. Each group numbers its own levels."""
    codes, widths = [], []
    for variable, factor in compress(zip(panel.variables, panel.factors, strict=True), chosen):
        counts = factor.per_group(fit.n_groups)
        codes.append(factor.codes - (np.cumsum(counts) - counts)[panel.groups])
        widths.append(int(counts[fit.sound].max(initial=0)))
        check_term_count(
            widths[-1],
            f"the absorbed {variable.ref.name!r}, which is not nested in the clusters and so needs "
            "a dummy for each level under this method,",
            "use CR1",
        )
    engine, slots = panel.write(fit.engine, np.array(codes, dtype=np.float64))

    def dummies(rows: Rows) -> Vector:
        """A row's orthonormal dummies, with a response of 0."""
        coded = zip(map(rows.column, slots), widths, strict=True)
        return rows.stack(
            *(rows.indicator(c == i) for c, width in coded for i in range(width)), 0.0
        )

    if others.factors:
        swept = Swept.of(panel, others, panel.read(engine, dummies))
        engine, basis = swept.regress(engine, fit.weight, None, _NOISE * np.sqrt(swept.lengths))
    else:
        basis = regress(engine, Problem(dummies, fit.weight, constant=False), fit.sound)
    return engine, lambda rows: basis.project(rows)[0]
