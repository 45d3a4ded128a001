"""The verbs that weigh the groups against each other."""

from collections.abc import Callable, Collection, Sequence
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from polars_het.common import checks
from polars_het.common.multiplicity import METHODS, with_adjusted
from polars_het.common.tables import COEFFICIENTS, POOLED, RANKED, Schema, key_names
from polars_het.common.types import Array, Dist
from polars_het.fitting.estimates import Inference
from polars_het.model.arguments import listed_names
from polars_het.model.variables import column, require_columns
from polars_het.namespace.base import MEMORY, FrameT, Namespace
from polars_het.pooling import listed, tables
from polars_het.pooling.cautions import warn_of_borrowing, warn_of_pooling
from polars_het.pooling.families import Families, Plan
from polars_het.pooling.listed import ORIGIN
from polars_het.sources import across
from polars_het.sources.across import checked_terms, planned
from polars_het.sources.call import Call

Names: TypeAlias = str | Sequence[str] | None


def _has_terms(schema: Schema) -> bool:
    """Whether `term` names coefficients. In a result that has none, it is a key of the user's."""
    is_test = "conf_low" in schema and "statistic" in schema and "estimate" not in schema
    return "term" in schema and not (
        is_test or {"test", "shrunken", "ladder_power", "break_at"} & set(schema)
    )


class DecisionVerbs(Namespace[FrameT]):
    def _of_families(
        self,
        call: Call,
        plan: Plan,
        slots: Collection[str],
        columns: Schema,
        read: Callable[[Families], pl.DataFrame],
    ) -> FrameT:
        """A table that starts with the keys of these slots."""
        keys = [key.ref for key in call.inputs.keys if key.slot in slots]
        names = key_names([key.name for key in keys], columns)
        schema = {**{name: key.dtype for name, key in zip(names, keys, strict=True)}, **columns}

        def table(*_: object) -> list[pl.DataFrame]:
            if (families := across.families(call.runner, call.model, plan)) is None:
                return []
            with np.errstate(all="ignore"):
                frame = read(families)
            frame.columns = list(schema)
            return [frame]

        return self._result(call.runner.frame(table, schema, keys))

    def _is_table(self) -> bool:
        """Whether it remembers no model, and is a table of estimates."""
        return MEMORY not in vars(self._frame) and set(listed.NEEDED) <= set(self._data().schema)

    def _of_table(
        self,
        terms: Sequence[str],
        within: Names,
        moderate: bool,
        columns: Schema,
        read: listed.Reader,
    ) -> FrameT:
        """The same from a table of estimates. Only `pool` has a row for each family."""
        source, plan = self._data(), Plan(None, terms, (), moderate)
        shared = None if within is None else listed_names("within", within)
        asked = listed.Listed.of(source.schema, vars(self._frame).get(ORIGIN), plan, shared)
        keys = [asked.keys[int(i)] for i in asked.plan.within] if columns is POOLED else asked.keys
        dtypes = [source.schema[name] for name in keys]
        schema = {**dict(zip(key_names(keys, columns), dtypes, strict=True)), **columns}

        def change(table: pl.DataFrame) -> pl.DataFrame:
            if table.is_empty():
                return pl.DataFrame(schema=schema)
            with np.errstate(all="ignore"):
                frame = asked.result(table, read)
            frame.columns = list(schema)
            return frame

        return self._result(source.gathered(change, schema))

    def pool(
        self,
        terms: Names = None,
        *,
        within: Names = None,
        moderate: bool = True,
        level: float = 0.95,
        dist: Dist = "normal",
    ) -> FrameT:
        """The typical coefficient μ, and the standard deviation τ of the groups' true ones.

        A row is one term, by default every slope, in one family: the groups that share the keys
        `within`. It is a random-effects meta-analysis by REML, of the fit's own results.
        With `moderate`, a small group's noisy variance first borrows from the others (Smyth 2004).
        With under 8 groups use `dist="t"`, whose df are one less than the groups.

        It also takes any table with `estimate` and `std_error`, such as that of `margins`.

        Examples
        --------
        >>> fit = workers.het.robust_se("wage", "educ", by="age")
        >>> fit.het.pool().select(pl.col("estimate", "tau").round(1), "n_groups").row(0)
        (57.1, 8.2, 11)
        """
        inference = Inference(level, dist)

        def read(families: Families, *_: object) -> pl.DataFrame:
            warn_of_pooling(families, inference)
            return tables.pool(families, inference)

        if self._is_table():
            chosen = checked_terms(terms, moderate, level)
            return self._of_table(chosen, within, moderate, POOLED, read)
        call = self._fit("pool").checked()
        plan = planned(call, terms, within, moderate, level)
        return self._of_families(call, plan, plan.within, POOLED, read)

    def shrink(
        self,
        terms: Names = None,
        *,
        within: Names = None,
        moderate: bool = True,
        level: float = 0.95,
    ) -> FrameT:
        """A fit in which each estimate b becomes λb + (1 − λ)μ, with λ = τ²/(τ² + Var b).

        The options are those of `pool`. A group with no usable estimate gets μ and the status
        `pooled`, unless it is `separated`. The other terms are fitted again around the shrunken
        ones, with no `std_error`. Any other table of estimates gives a table, and not a fit.

        Examples
        --------
        >>> fit = workers.het.robust_se("wage", "educ", by="age").het.shrink()
        >>> fit.filter(term="educ")["estimate"].round(1).to_list()[:3]
        [54.4, 54.6, 52.5]
        """

        def read(families: Families, table: pl.DataFrame, rows: Array) -> pl.DataFrame:
            warn_of_borrowing(families)
            return listed.shrunken(families, table, rows, level)

        if self._is_table():
            chosen = checked_terms(terms, moderate, level)
            return self._of_table(chosen, within, moderate, COEFFICIENTS, read)
        call = self._fit("shrink").checked()
        call = across.shrunken(call, planned(call, terms, within, moderate, level))
        return self._coefficients(call, Inference(level, "normal"))

    def rank(
        self,
        term: str | None = None,
        *,
        within: Names = None,
        moderate: bool = True,
        level: float = 0.95,
    ) -> FrameT:
        """A row for each group, from the highest shrunken estimate of a term to the lowest.

        `p_value` tests whether the group differs from its family's μ, and `p_adjusted` controls
        the family's false discoveries. `term` may be left out if there is one slope. The
        options are those of `pool`, and it also takes any table of estimates.

        Examples
        --------
        >>> fit = workers.het.robust_se("wage", "educ", by="age")
        >>> fit.het.rank("educ").select("age", "rank", pl.col("shrunken").round(1)).row(0)
        (32, 1, 62.1)
        """
        if not isinstance(term, str | None):
            raise TypeError(f"`rank` takes the name of one term; got {term!r}")

        def read(families: Families, *_: object) -> pl.DataFrame:
            table = tables.rank(families, level)
            warn_of_borrowing(families)
            return table

        if self._is_table():
            chosen = checked_terms(term, moderate, level)
            return self._of_table(chosen, within, moderate, RANKED, read)
        call = self._fit("rank").checked()
        plan = planned(call, term, within, moderate, level)
        return self._of_families(call, plan, call.inputs.by, RANKED, read)

    def adjust(
        self, method: Literal["bh", "by", "holm", "bonferroni"] = "bh", *, within: Names = None
    ) -> FrameT:
        """Any table that has `p_value`, with `p_adjusted` for the many tests in it.

        "bh" and "by" bound the share of false discoveries, and "holm" and "bonferroni" the chance
        of any. The rows that share the columns `within` are a family, and with `[]` all. By default
        each `term` is one, unless no term has two tests. Nulls are not counted.

        Examples
        --------
        >>> tests = workers.het.bp("lwage", "educ", by="age").het.adjust("holm")
        >>> (tests["p_adjusted"] < 0.05).sum()
        0
        """
        checks.choice("method", method, METHODS)
        source = self._data()
        schema = source.schema
        names = ["term"] * _has_terms(schema) if within is None else listed_names("within", within)
        require_columns("within", names, schema)
        if "p_value" not in schema:
            hint = checks.suggestion("p_value", schema)
            raise pl.exceptions.ColumnNotFoundError(f"`adjust` needs a column 'p_value'; {hint}")
        if not (schema["p_value"].is_numeric() or schema["p_value"] == pl.Null):
            raise TypeError(f"'p_value' must be numeric, but is {schema['p_value']}")
        families = [column(name, schema) for name in names]

        def step(table: pl.LazyFrame) -> pl.LazyFrame:
            return with_adjusted(table, method, families, chosen=within is not None)

        frame = self._result(source.with_column("p_adjusted", step))
        setattr(frame, ORIGIN, vars(self._frame).get(ORIGIN))
        return frame
