"""Any table of estimates with standard errors, as evidence for `pool`, `shrink` and `rank`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import polars as pl

from polars_het.common import checks
from polars_het.common.ratios import are_ratios
from polars_het.common.status import Status
from polars_het.common.tables import COEFFICIENTS, POOLED, RANKED, Schema, only
from polars_het.common.types import Array
from polars_het.common.warning import warn
from polars_het.engine.seam.groups import factorise
from polars_het.fitting.estimates import Estimates, Inference
from polars_het.fitting.kinds import FitKind, SmallSamples
from polars_het.model.design import INTERCEPT
from polars_het.model.variables import require_columns
from polars_het.pooling import lifts
from polars_het.pooling.evidence import Evidence
from polars_het.pooling.families import Families, Plan

ORIGIN = "_het_origin"
"""The attribute of a verb's result that has its `Origin`."""

NEEDED = ("estimate", "std_error")

_KIND = FitKind("", "table of estimates", small_samples=SmallSamples(pooled_bias=1.0))
_RESULTS = {*COEFFICIENTS, *POOLED, *RANKED}
_LAYERS = ("response", "quantile")


Reader: TypeAlias = Callable[[Families, pl.DataFrame, Array], pl.DataFrame]
"""A result from the families, the table, and its rows by group and term."""


class Origin(NamedTuple):
    """What a verb knows of its table's keys, and no column shows."""

    apart: Sequence[str] = ()  # whose values are different quantities, or share their rows
    shared: Sequence[str] = ()  # whose values share one fit's coefficients
    ratios: bool = False


@dataclass(frozen=True)
class Listed:
    """What a call asks of a table. Its keys go by the slots "0", "1"…"""

    keys: list[str]
    plan: Plan
    origin: Origin | None
    chosen: bool  # whether the user gave `within`

    @staticmethod
    def of(
        schema: Schema, origin: Origin | None, plan: Plan, within: Sequence[str] | None
    ) -> "Listed":
        for name in NEEDED:
            if not (schema[name].is_numeric() or schema[name] == pl.Null):
                raise TypeError(f"{name!r} must be numeric, but is {schema[name]}")
        names = list(schema)
        first = min(names.index(name) for name in ("term", *NEEDED) if name in names)
        keys = [name for i, name in enumerate(names) if i < first or name not in _RESULTS]
        require_columns("within", within or (), keys)
        shared = {*(within or ()), *_LAYERS, *(origin.apart if origin else ())}
        slots = [str(i) for i, name in enumerate(keys) if name in shared]
        return Listed(keys, plan._replace(within=slots), origin, within is not None)

    def result(self, table: pl.DataFrame, read: Reader) -> pl.DataFrame:
        """What is read off the table's families. Its keys are still named by slots."""
        if are_ratios(table, bool(self.origin and self.origin.ratios)).any():
            raise ValueError(
                "the table holds ratios, whose errors are not symmetric; pool the estimates first, "
                "and `exponentiate` the result"
            )
        logged = self.plan.moderate and _text(table, "term").str.starts_with(lifts.PREFIX).any()
        families, rows = self._families(lifts.as_logarithms(table) if logged else table)
        found, first = read(families, table, rows), families.evidence.names[families.places[0]]
        if logged and ("term" in found.columns or first.startswith(lifts.PREFIX)):
            found = lifts.as_lifts(found)
        if "n_obs" in found.columns and not _text(table, "n_obs").count():
            found = found.with_columns(n_obs=pl.lit(None, pl.Int64))
        return found

    def _families(self, table: pl.DataFrame) -> tuple[Families, Array]:
        """It also gives the (groups, terms) rows of the table, with −1 for none."""
        keys = pl.DataFrame({str(i): table.get_column(name) for i, name in enumerate(self.keys)})
        keys, groups = factorise(keys) if self.keys else (keys, np.arange(table.height))
        terms = _text(table, "term").fill_null("estimate")
        names = terms.unique(maintain_order=True).to_list()
        rows = np.full((groups.max() + 1, len(names)), -1)
        rows[groups, terms.cast(pl.Enum(names)).to_physical().to_numpy()] = np.arange(table.height)
        if (rows >= 0).sum() < table.height:
            raise ValueError(
                "the table has a term twice with the same keys; add a column that tells those rows "
                "apart"
            )
        evidence = _evidence(table, self.keys, keys, names, rows)
        self._warn_of_dependence(evidence)
        for name in self.plan.terms:
            if not any(each == name or each.startswith(f"{name}[") for each in names):
                hint = checks.suggestion(name, names)
                raise pl.exceptions.ColumnNotFoundError(f"the table has no term {name!r}; {hint}")
        chosen = [n for t in self.plan.terms for n in names if n == t or n.startswith(f"{t}[")]
        return Families.of(evidence, self.plan._replace(terms=chosen)), rows

    def _warn_of_dependence(self, evidence: Evidence) -> None:
        """Each row of a family is taken for an independent estimate."""
        free = [slot for slot in evidence.keys.columns if slot not in self.plan.within]
        free = [slot for slot in free if evidence.keys[slot].n_unique() > 1]
        names = [self.keys[int(slot)] for slot in free]
        if self.origin is not None and (cells := [n for n in names if n in self.origin.shared]):
            warn(
                f"the values of {cells[0]!r} share one fit's coefficients, but are pooled as "
                f"independent; fit with {cells[0]!r} in `by`, or name it in `within`"
            )
        if self.origin is not None or self.chosen or not free:
            return
        others = evidence.keys.drop(free[-1])
        ids = factorise(others)[1] if others.width else np.zeros(len(evidence.n_obs), np.intp)
        sizes = pl.DataFrame({"id": ids, "n": evidence.n_obs})
        crossed = len(free) > 1 and evidence.keys.drop(free[:-1]).is_duplicated().any()
        repeats = crossed and sizes.n_unique() == sizes["id"].n_unique() < sizes.height
        dtype = evidence.keys[free[-1]].dtype
        if repeats or dtype.is_temporal() or (crossed and dtype.is_numeric()):
            warn(
                f"the rows for all values of {names[-1]!r} are pooled as independent groups. If it "
                f"comes from `at`, `across` or a window, pass within={names[-1]!r}; otherwise pass "
                "within=[]"
            )


def _text(table: pl.DataFrame, name: str) -> pl.Series:
    blank = pl.Series([None], dtype=pl.String).new_from_index(0, table.height)
    return table.get_column(name, default=blank).cast(pl.String)


def _evidence(
    table: pl.DataFrame, names: Sequence[str], keys: pl.DataFrame, terms: list[str], rows: Array
) -> Evidence:
    own = table[[name for name in table.columns if name not in names]]

    def numbers(name: str) -> Array:
        values = own[name].cast(pl.Float64).to_numpy() if name in own.columns else np.nan
        return np.append(np.broadcast_to(values, table.height), np.nan)[rows]

    values, errors, df, n = map(numbers, ("estimate", "std_error", "df", "n_obs"))
    if (errors < 0).any():
        raise ValueError("'std_error' has a negative value")
    codes = {status.label: int(status) for status in Status}
    status = _text(own, "status").replace_strict(codes, default=0, return_dtype=pl.Int8)
    return Evidence(
        keys=keys,
        names=terms,
        slopes=[term for term in terms if term != INTERCEPT],
        learned=(),
        dependents=(),
        values=only(np.isfinite(values), values),
        variances=only(errors > 0, errors**2),
        units=np.where(n > 0, 1 / n, 1.0),
        df=np.where((df > 0) & (n > 0), df, np.inf),
        listed=rows >= 0,
        aliases=np.zeros((*rows.shape, 0), dtype=np.uint8),
        bases=np.zeros((len(rows), 0), dtype=np.intp),
        n_obs=np.fmax.reduce(n, axis=1, initial=0.0).astype(np.int64),
        status=np.append(status.to_numpy(), 0)[rows].max(axis=1),
        events=np.full(len(rows), np.nan),
        biases=np.zeros(rows.shape),
        kind=_KIND,
        fewest=15,
    )


def shrunken(families: Families, table: pl.DataFrame, rows: Array, level: float) -> pl.DataFrame:
    """The table with its shrunken estimates. Its other terms stay as they are."""
    evidence, (values, variances, _) = families.evidence, families.posterior
    moved = np.isfinite(values)
    found = Estimates(
        evidence.names,
        np.where(moved, values, evidence.values),
        np.where(moved, variances, evidence.variances),
        np.where(moved, np.inf, evidence.df),
        evidence.n_obs,
        "",
        families.status,
        evidence.listed,
    ).table(Inference(level))
    found = replace(found, columns={**found.columns, "cov": _text(table, "cov")[rows[rows >= 0]]})
    return found.frame(evidence.keys, len(rows), COEFFICIENTS)
