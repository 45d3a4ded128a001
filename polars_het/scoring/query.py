"""From a fit to the query that scores a table."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl
import sqlglot

from polars_het.common.checks import suggestion
from polars_het.common.types import Array
from polars_het.common.warning import warn
from polars_het.fitting.fit import Fit
from polars_het.inference.rowwise import on_new_rows
from polars_het.scoring.dialects import DIALECTS, name_parts
from polars_het.scoring.inputs import SqlInputs
from polars_het.scoring.nodes import NULL, Node
from polars_het.scoring.tracing import SqlRows
from polars_het.scoring.writer import Writer

_COLLINEAR = (
    "a term was dropped as collinear, and the query cannot warn of rows that break the relation "
    "that made it so. Pass non_estimable='null' to `to_sql` to get nulls for them, or 'keep' to "
    "accept them."
)


class ScoringQuery:
    """The arguments are checked before anything is fitted."""

    def __init__(self, source: str, dialect: str, table: str | None) -> None:
        self._source = name_parts("source", source)
        self._table = None if table is None else name_parts("table", table)
        known = [each.value for each in sqlglot.Dialects if each.value]
        self._dialect = {"postgresql": "postgres"}.get(own := str(dialect).lower(), own)
        if self._dialect not in known:
            raise ValueError(f"there is no dialect {dialect!r}; {suggestion(own, known)}")

    def of(self, fit: Fit, names: Sequence[str], non_estimable: str) -> str:
        """`names` are those of the predictions, one for each response and quantile."""
        with np.errstate(all="ignore"):
            outputs = dict(zip(names, _predictions(fit, non_estimable), strict=True))
        tag = hashlib.sha256(fit.solution.slopes.tobytes() + fit.solution.pivots.tobytes())
        if self._dialect not in DIALECTS:
            return ";\n".join(self._transpiled(outputs, tag.hexdigest()[:6]))
        writer = Writer(DIALECTS[self._dialect], outputs, tag.hexdigest()[:6], flat=False)
        return ";\n".join(writer.statements(self._source, self._table))

    def _transpiled(self, outputs: Mapping[str, Node], tag: str) -> list[str]:
        """From DuckDB's dialect, in the form that needs least of a database."""
        try:
            writer = Writer(DIALECTS["duckdb"], outputs, tag, flat=True)
            text = ";\n".join(writer.statements(self._source, self._table))
            strict = sqlglot.ErrorLevel.RAISE
            return sqlglot.transpile(text, "duckdb", self._dialect, unsupported_level=strict)
        except (OverflowError, RecursionError, sqlglot.errors.SqlglotError) as error:
            raise ValueError(f"this fit cannot be written for {self._dialect}: {error}") from None


def _layers(fit: Fit) -> Iterator[Array]:
    """The groups of each response and quantile."""
    keys, stack = fit.engine.groups.keys, fit.inputs.stack
    if stack is None:
        yield np.ones(fit.n_groups, dtype=bool)
        return
    for layer in stack.layers.values():
        same = (pl.col(key.slot) == value for key, value in zip(stack.keys, layer, strict=True))
        yield keys.select(pl.all_horizontal(same)).to_series().to_numpy()


def _predictions(fit: Fit, non_estimable: str) -> Iterator[Node]:
    plan = on_new_rows(fit, "null" if non_estimable == "null" else "keep", lambda *_: [])
    if non_estimable == "warn" and (fit.collinear.any(axis=1) & fit.estimated).any():
        warn(_COLLINEAR)
    inputs = SqlInputs(fit)
    for among in _layers(fit):
        if (among & fit.estimated).any():
            rows = SqlRows(fit, inputs, among)
            yield rows.if_found(plan.kernel(rows)[0])
        else:
            yield NULL
