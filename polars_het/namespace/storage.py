"""The verbs by which a fit outlasts a step, or its process."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from polars_het.common import checks
from polars_het.common.status import Status
from polars_het.common.tables import Table
from polars_het.common.types import Dist, ManyColumns
from polars_het.covariance import Cov
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.model.decay import Decay
from polars_het.model.dtypes import category_of
from polars_het.model.expression_trees import root_names
from polars_het.model.specification import Keys, ModelArguments, Response, Weights
from polars_het.namespace.base import FrameT, Namespace
from polars_het.sources.across import OUTCOMES, among_outcomes
from polars_het.sources.call import Call
from polars_het.sources.combining import combined
from polars_het.sources.fitters.parts import PartsFitter
from polars_het.sources.fitters.rowless import RowlessFitter
from polars_het.sources.foreign import as_polars
from polars_het.sources.pushdown import KeyFilter
from polars_het.sources.query import Model, Query
from polars_het.sources.runner import Runner
from polars_het.storage import fits, partials
from polars_het.storage.merging import StoredParts
from polars_het.storage.restoring import Stored


class StorageVerbs(Namespace[FrameT]):
    def store(self, *, cov: Cov | None = None) -> FrameT:
        """The fit as a plain table with a row for each group, for `het.restore` and `het_score`.

        It has only types that Parquet and DuckDB hold exactly, and no code.

        Examples
        --------
        >>> table = workers.het.robust_se("lwage", "educ", by="south").het.store()
        >>> table.select("south", "n_obs", "status", "format_version").rows()
        [(0, 616, 'ok', 1), (1, 319, 'ok', 1)]
        """
        call = self._fit("store").using(cov)
        model, inference = call.model, call.inference

        def table(fit: Fit) -> Table:
            sandwich = model.cov.sandwich(fit)
            return fits.store(sandwich, model.design, model.estimator, model.cov, inference)

        columns = fits.CALIBRATED if model.calibrated else fits.STORED
        return self._table(call, Query(columns, table, model.cov.ordered))

    def partial(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
    ) -> FrameT:
        """Sums of these rows that `het.combine` merges with those of others, a row for each group.

        On a combined fit it gives the merged sums, to which tomorrow's can be added.

        Examples
        --------
        >>> parts = [rows.het.partial("lwage", "educ") for rows in workers.iter_slices(400)]
        >>> het.combine(parts, cov="HC1")["std_error"].round(4).to_list()
        [0.0823, 0.0061]
        """
        call = self._call("partial", ModelArguments(y, x, by, weights, intercept, absorb))
        model = call.checked().model
        partials.check_mergeable(model.inputs, model.design)
        call = replace(call, model=model.of_some_rows())
        query = Query(partials.PARTIAL, lambda fit: partials.partial_sums(fit, model.design))
        if isinstance(fitter := call.runner.fitter, PartsFitter):
            shares = fitter.narrow_fits(call.model)
            return self._result(query.merged(model, [query.frame(*each) for each in shares]))
        return self._table(call, query)

    def collect(self) -> pl.DataFrame:
        """The eager fit of a lazy one. Verbs that need the rows read the source again.

        Examples
        --------
        >>> fit = workers.lazy().het.ols("lwage", "educ").het.collect()
        >>> fit.het.glance()["n_obs"].item()
        935
        """
        call = self._fit("collect")
        if isinstance(self._frame, pl.DataFrame):
            return self._frame
        return fit_of(replace(call, runner=call.runner.collected()))

    def filter(self, *predicates: pl.Expr | Iterable[pl.Expr], **keys: object) -> FrameT:
        """The fit of the groups that meet conditions on their keys, `n_obs` and `status`.

        Examples
        --------
        >>> fit = workers.het.ols("lwage", "educ", by="south")
        >>> fit.het.filter(south=1).het.bp()["n_obs"].to_list()
        [319]
        >>> fit.het.filter(pl.col("n_obs") > 500, status="ok")["south"].to_list()
        [0, 0]
        """
        call = self._fit("filter")
        return self._coefficients(filtered(call, predicates, keys), call.inference)


def filtered(call: Call, predicates: Iterable[Any], keys: Mapping[str, object]) -> Call:
    conditions: list[Any] = [
        each for p in predicates for each in ([p] if isinstance(p, pl.Expr | str) else p)
    ]
    if not all(isinstance(condition, pl.Expr) for condition in conditions):
        raise TypeError("`filter` takes Polars expressions on the keys, or keys by name")
    if "status" in keys and "status" not in call.key_slots:
        checks.choice("status", keys["status"], [status.label for status in Status])
    dtypes = {key.ref.name: key.ref.dtype for key in call.inputs.keys}
    conditions += [
        pl.col(name).eq_missing(category_of(value, dtypes.get(name)))
        for name, value in keys.items()
    ]
    slots, read = call.key_slots, {name for each in conditions for name in root_names(each)}
    if read - set(slots) and read <= {*slots, *OUTCOMES}:
        return among_outcomes(call, conditions, slots)
    wanted = KeyFilter.asked(conditions, slots, call.inputs)
    return call.among(wanted) if wanted else call


def fit_of(call: Call) -> pl.DataFrame:
    return Namespace(pl.DataFrame())._coefficients(call, call.inference)


def restore(table: Any, expressions: Sequence[pl.Expr] = ()) -> pl.DataFrame:
    """The fit that `store` or `het_store` made a table of. It runs no stored code.

    It has `predict`, `anomalies`, `glance`, `vcov`, `wald`, `delta`, `pool`, `shrink`, `rank`,
    `summary` and `plot.coefficients`. Polars expressions are not stored, so `predict` needs those
    of the model back in `expressions`.

    Examples
    --------
    >>> table = workers.het.ols("lwage", pl.col("educ").log()).het.store()
    >>> fit = het.restore(table, [pl.col("educ").log()])
    >>> fit.het.predict(pl.DataFrame({"educ": [12]}))["fitted"].round(3).item()
    6.694
    """
    stored = Stored.read(as_polars(table), expressions)
    fit = stored.fit()
    model = Model(
        fit.inputs, stored.design, stored.estimator, stored.cov, calibrated=stored.calibrated
    )
    fitter = RowlessFitter(model, fit, stored.fit)
    return fit_of(Call(Runner(fitter), model, "restore", stored.inference))


def combine(
    partials: Any,
    by: Keys = None,
    cov: Cov = "classical",
    *,
    absorb: ManyColumns | None = None,
    weights: Decay | None = None,
    level: float = 0.95,
    dist: Dist = "t",
    expressions: Sequence[pl.Expr] = (),
) -> pl.DataFrame:
    """The fit on all the rows behind a frame of partials, or a list of such frames.

    Their keys are its columns. `by` takes some of them, and may end in a `het.Window`. One can be
    the factor to `absorb`, the time of a `het.Decay`, a `het.Cluster`, the segments of `chow` or
    the time of `stability`. `by` defaults to the keys that serve nothing else, and `[]` pools all.
    The fit also has classical, HC0 and HC1 errors, `bp` and `white`.

    Examples
    --------
    >>> parts = workers.het.partial("lwage", "educ", by=["south", "age"])
    >>> het.combine(parts, by="south").het.white()["n_obs"].to_list()
    [616, 319]
    >>> het.combine(parts, absorb="south", cov=het.Cluster("age")).select("term", "df").row(0)
    ('educ', 10.0)
    """
    tables = list(partials) if isinstance(partials, list | tuple | Iterator) else [partials]
    tables = list(map(as_polars, tables))
    filled = [each for each in tables if not (isinstance(each, pl.DataFrame) and each.is_empty())]
    if not tables:
        raise ValueError("`partials` is an empty list")
    inference, stored = Inference(level, dist), StoredParts.read(filled or tables)
    fitter, model = combined(stored, by, absorb, weights, cov, expressions)
    return fit_of(Call(Runner(fitter), model, "combine", inference).using(cov))
