"""Regressions as column expressions: `pl.col("y").het.residual(x)`."""

from collections.abc import Callable

import polars as pl

from polars_het.common.queries import collect
from polars_het.common.refusals import Trait, refuse
from polars_het.common.tables import floats
from polars_het.common.types import Array, ManyColumns
from polars_het.engine.seam.groups import locate
from polars_het.inference import rowwise
from polars_het.model.arguments import copied, leaves
from polars_het.model.context import Context
from polars_het.model.design import INTERCEPT
from polars_het.model.specification import Keys, ModelArguments, Weights
from polars_het.model.window import split_window
from polars_het.namespace.base import Namespace
from polars_het.sources.call import Call
from polars_het.sources.windows.fitter import WindowFitter


class Expressions:
    """Least squares of this expression on `x`, fitted to the rows that the context has.

    Under `.over()` and in `group_by().agg()` each group is a fit of its own. With `by`, one batched
    fit serves all groups, which is much faster.
    """

    def __init__(self, y: pl.Expr) -> None:
        self._y = y

    def _apply(
        self,
        verb: str,
        read: Callable[[Call, pl.DataFrame], pl.Series],
        dtype: pl.DataType,
        model: tuple[ManyColumns, Keys, Weights, ManyColumns | None],
        intercept: bool,
        *,
        scalar: bool = False,
    ) -> pl.Expr:
        """The model gets the columns and not its expressions' values, so that it can widen them."""
        if (name := _name(self._y)) is None:
            raise ValueError("`.het` on an expression takes one response at a time")
        context = Context.of([self._y, *model])

        def run(rows: pl.Series) -> pl.Series:
            frame, (y, x, by, weights, absorb) = context.unpacked(rows)
            call = Namespace(frame)._call(
                verb, ModelArguments(y, x, by, weights, intercept, absorb)
            )
            return read(call.checked(), frame)

        if (window := split_window(context.arguments[2])[1]) is not None:
            refuse({verb, Trait.WINDOW, *[Trait.GRID] * (window.every is not None)})
        return context.packed().map_batches(run, dtype, returns_scalar=scalar).alias(name)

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
        return self._apply(
            "residual", _column(1), pl.Float64(), (x, by, weights, absorb), intercept
        )

    def fitted(
        self,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
    ) -> pl.Expr:
        """Each row's fitted value, and null where `augment` has null.

        Examples
        --------
        >>> workers.select(pl.col("lwage").het.fitted("educ").round(2))["lwage"][0]
        6.69
        """
        return self._apply("fitted", _column(0), pl.Float64(), (x, by, weights, absorb), intercept)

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
        x, by, absorb = copied([x, by, absorb])
        names = [_name(each) for each in leaves(x)]
        if None in names:
            raise ValueError("`coefficients` must know its fields beforehand; name each regressor")
        if leaves(absorb) and not names:
            refuse({"coefficients", Trait.NO_TERMS})
        terms = [INTERCEPT] * (intercept and not leaves(absorb)) + list(map(str, names))
        keyed = bool(leaves(by))

        def read(call: Call, frame: pl.DataFrame) -> pl.Series:
            inputs = call.inputs
            if len(call.model.design.terms) != len(terms):
                raise ValueError(f"`coefficients` needs one regressor for each of {terms}")
            if inputs.window is not None:
                values, groups = WindowFitter(frame).estimates(call.model)
                return _spread(pl.DataFrame(list(map(floats, terms, values))), groups)
            table, k = Namespace(frame)._coefficients(call, call.inference), len(terms)
            estimates = table.to_series(len(inputs.keys) + 1)
            fields = pl.DataFrame({t: estimates.gather_every(k, j) for j, t in enumerate(terms)})
            if not keyed:
                return fields.to_struct()
            keys = {slot: table.to_series(i).gather_every(k) for i, slot in enumerate(inputs.by)}
            groups = locate(collect(inputs.prepare(frame.lazy())), pl.DataFrame(keys))
            return _spread(fields, groups)

        dtype = pl.Struct(dict.fromkeys(terms, pl.Float64))
        return self._apply(
            "coefficients", read, dtype, (x, by, weights, absorb), intercept, scalar=not keyed
        )


def _spread(fields: pl.DataFrame, groups: Array) -> pl.Series:
    places = pl.Series(groups)
    return fields.to_struct().gather(
        places.replace(-1, None) if groups.min(initial=0) < 0 else places
    )


def _column(place: int) -> Callable[[Call, pl.DataFrame], pl.Series]:
    def read(call: Call, frame: pl.DataFrame) -> pl.Series:
        names = [f"__het_{name}" for name in ("fitted", "residual")]
        rows: pl.DataFrame = call.runner.augment(call.model, rowwise.residuals, names)
        return rows.get_column(names[place])

    return read


def _name(column: object) -> str | None:
    """Its name, or None if only a frame can tell, as for a selector."""
    if isinstance(column, pl.Expr):
        return column.meta.output_name(raise_if_undetermined=False)
    return str(column)
