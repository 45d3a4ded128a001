"""Regressions as column expressions: `pl.col("y").het.residual(x)`."""

from collections.abc import Callable, Iterable, Iterator

import polars as pl
import polars.selectors as cs

from polars_het.common.queries import collect
from polars_het.common.types import ManyColumns
from polars_het.engine.seam.groups import locate
from polars_het.inference import rowwise
from polars_het.model.design import INTERCEPT
from polars_het.model.expression_trees import root_names
from polars_het.model.frequency import Frequency
from polars_het.model.window import Window, split_window
from polars_het.namespace.base import Keys, Namespace, Weights
from polars_het.sources.call import Call


class Expressions:
    """Least squares of this expression on `x`, fitted to the rows that the context has.

    Under `.over()` and in `group_by().agg()` each group is a fit of its own. With `by`, one batched
    fit serves all groups, which is much faster.
    """

    def __init__(self, y: pl.Expr) -> None:
        self._y = y

    def _apply(
        self,
        read: Callable[[Call, pl.DataFrame], pl.Series],
        dtype: pl.DataType,
        x: ManyColumns,
        by: Keys,
        weights: Weights,
        intercept: bool,
        absorb: ManyColumns | None,
        *,
        scalar: bool = False,
    ) -> pl.Expr:
        """The model gets the columns and not its expressions' values, so that it can widen them."""
        if self._y.meta.has_multiple_outputs():
            raise ValueError("`.het` on an expression takes one response at a time")
        counted = weights.column if isinstance(weights, Frequency) else weights
        given = list(_leaves([self._y, x, split_window(by)[0], counted, absorb]))
        several = any(isinstance(e, pl.Expr) and e.meta.has_multiple_outputs() for e in given)
        names = [n for e in given for n in ([e] if isinstance(e, str) else root_names(e))]
        columns = pl.all() if several else cs.by_name(*dict.fromkeys(names))

        def run(rows: pl.Series) -> pl.Series:
            frame = rows.struct.unnest()
            call = Namespace(frame)._call("het", self._y, x, by, weights, intercept, absorb)
            return read(call, frame)

        result = pl.struct(columns).map_batches(run, dtype, returns_scalar=scalar)
        return result.alias(self._y.meta.output_name())

    def residual(
        self,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
    ) -> pl.Expr:
        """Each row's y − fitted, and null where `augment` has null.

        Examples
        --------
        >>> premium = pl.col("lwage").het.residual("educ", by="south")
        >>> workers.select(premium.round(3))["lwage"][0]
        -0.11...
        """
        return self._apply(_column(1), pl.Float64(), x, by, weights, intercept, absorb)

    def fitted(
        self,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
    ) -> pl.Expr:
        """Each row's fitted value, and null where `augment` has null."""
        return self._apply(_column(0), pl.Float64(), x, by, weights, intercept, absorb)

    def coefficients(
        self,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
    ) -> pl.Expr:
        """A struct with a field for each term: one for all rows, or with `by` each row's group's.

        With a `het.Window`, a row gets the window that ends at its own time.

        Examples
        --------
        >>> workers.select(pl.col("lwage").het.coefficients("educ")).item()
        {'Intercept': 5.97..., 'educ': 0.0598...}
        """
        regressors = list(_leaves(x))
        if any(isinstance(e, pl.Expr) and e.meta.has_multiple_outputs() for e in regressors):
            raise ValueError("`coefficients` must know its fields beforehand; name each regressor")
        window: Window | None = split_window(by)[1]
        if window is not None and window.every is not None:
            raise ValueError("`coefficients` needs a window at each row's time; leave `every` out")
        terms = [INTERCEPT] * (intercept and not list(_leaves(absorb)))
        terms += [e if isinstance(e, str) else e.meta.output_name() for e in regressors]
        keyed = bool(list(_leaves(split_window(by)[0])))

        def read(call: Call, frame: pl.DataFrame) -> pl.Series:
            inputs = call.inputs
            if text := [v.ref.name for v in inputs.variables if v.role == "level"]:
                raise TypeError(
                    f"`coefficients` must know its fields beforehand, and {text[0]!r} has dummies; "
                    "make them columns, or use `df.het.ols`"
                )
            table, k = Namespace(frame)._coefficients(call, call.inference), len(terms)
            estimates = table.to_series(len(inputs.keys) + 1)
            fields = pl.DataFrame({t: estimates.gather_every(k, j) for j, t in enumerate(terms)})
            if not keyed:
                return fields.to_struct()
            keys = {slot: table.to_series(i).gather_every(k) for i, slot in enumerate(inputs.by)}
            groups = locate(collect(inputs.prepare(frame.lazy())), pl.DataFrame(keys))
            return fields.to_struct().gather(pl.Series(groups).replace(-1, None))

        dtype = pl.Struct(dict.fromkeys(terms, pl.Float64))
        return self._apply(read, dtype, x, by, weights, intercept, absorb, scalar=not keyed)


def _column(place: int) -> Callable[[Call, pl.DataFrame], pl.Series]:
    def read(call: Call, frame: pl.DataFrame) -> pl.Series:
        names = [f"__het_{name}" for name in ("fitted", "residual")]
        rows: pl.DataFrame = call.source.augment(call.model, rowwise.residuals, names)
        return rows.get_column(names[place])

    return read


def _leaves(spec: object) -> Iterator[str | pl.Expr]:
    if isinstance(spec, str | pl.Expr):
        yield spec
    elif isinstance(spec, Iterable) and not isinstance(spec, pl.Series):
        for item in spec:
            yield from _leaves(item)
    elif spec is not None:
        raise TypeError(f"expected column names or expressions; got {type(spec).__name__}")
