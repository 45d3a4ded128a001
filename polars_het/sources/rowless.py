"""The calls whose source is a stored fit, or partials."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from polars_het.common.refusals import Trait
from polars_het.covariance.hc import Classical
from polars_het.estimators.base import LeastSquares
from polars_het.sources.call import Call
from polars_het.sources.fitters.rowless import RowlessFitter
from polars_het.sources.query import Model
from polars_het.sources.runner import Runner
from polars_het.storage import partials
from polars_het.storage.restoring import Stored


def restored(table: object, expressions: Sequence[pl.Expr]) -> Call:
    stored = Stored.read(table, expressions)
    fit = stored.fit()
    model = Model(fit.inputs, stored.design, stored.estimator, stored.cov)
    runner = Runner(RowlessFitter(model, fit, stored.fit, Trait.RESTORED))
    return Call(runner, replace(model, inputs=model.inputs.fork()), "restore", stored.inference)


def combined(
    tables: Sequence[object], by: Sequence[str] | None, expressions: Sequence[pl.Expr]
) -> Call:
    engine, inputs, design = partials.combine(tables, by, expressions)
    model = Model(inputs, design, LeastSquares(), Classical())
    fitter = RowlessFitter(
        model, model.start(engine), lambda mask: model.start(engine.among(mask)), Trait.COMBINED
    )
    return Call(Runner(fitter), replace(model, inputs=inputs.fork()), "combine")
