"""The verbs that say what a fit means in the user's units."""

from collections.abc import Mapping, Sequence
from typing import Literal

import polars as pl

from polars_het.common import checks
from polars_het.common.queries import collect
from polars_het.common.ratios import are_ratios, exponentiated
from polars_het.common.tables import COEFFICIENTS, Table
from polars_het.common.types import Dist, ManyColumns
from polars_het.covariance import Cov
from polars_het.covariance.sandwich import Sandwich
from polars_het.covariance.small_samples import cautioned
from polars_het.fitting.estimates import Inference
from polars_het.inference.margins.questions import Question
from polars_het.inference.margins.tables import margins
from polars_het.inference.margins.treatments import Treatment, average_effect
from polars_het.namespace.base import FrameT, Namespace
from polars_het.pooling.listed import ORIGIN, Origin
from polars_het.sources.batches import with_floats


class EffectVerbs(Namespace[FrameT]):
    def margins(
        self,
        *variables: str | Sequence[str],
        kind: Literal["slope", "elasticity", "mean"] = "slope",
        at: Mapping[str, object] | None = None,
        across: ManyColumns | None = None,
        weighted: bool | None = None,
        cov: Cov | None = None,
        level: float = 0.95,
        dist: Dist = "t",
    ) -> FrameT:
        """Average marginal effects: the mean over the rows of dμ/dx, or of d ln μ/d ln x.

        A variable is a column that the model reads, and moves all its terms together. The default
        is every regressor's. A categorical or a Boolean gives each level's contrast with the base.
        If the response is written as `log(y)`, an elasticity is that of y. `kind="mean"` takes no
        variable, and gives the mean prediction.

        `at` sets columns for every row, in all combinations of their values, and `across` averages
        within the levels of columns. The standard errors are by the delta method, with the rows
        fixed. A result that depends on absorbed effects has none. `weighted` is as in
        `average_effect`.

        Examples
        --------
        >>> fit = workers.het.poisson("wage ~ ns(IQ, df=3) * married")
        >>> found = fit.het.margins("IQ", kind="elasticity", at={"married": [0, 1]})
        >>> found.select("married", "term", pl.col("estimate").round(2)).rows()
        [(0, 'IQ', 0.88), (1, 'IQ', 0.93)]
        """
        call, inference = self._fit("margins").using(cov).checked(), Inference(level, dist)
        asked = Question.of(call.model.design, call.inputs, variables, kind, at, across, weighted)

        def read(sandwich: Sandwich) -> Table:
            return cautioned(margins(sandwich, asked, inference), sandwich, inference)

        frame = self._from_sandwich(call, asked.columns, read, names_terms=True)
        added, n = list(asked.columns)[: -len(COEFFICIENTS)], len(asked.across)
        setattr(frame, ORIGIN, Origin([*vars(frame)[ORIGIN].apart, *added[n:]], added[:n]))
        return frame

    def average_effect(
        self,
        treatment: str,
        *,
        relative: bool = False,
        weighted: bool | None = None,
        cov: Cov | None = None,
        level: float = 0.95,
        dist: Dist = "t",
    ) -> FrameT:
        """The mean prediction if every row were treated, less that if none were.

        `treatment` is a regressor that is 0 or 1, or a categorical, whose every level is compared
        with its base. In a model that interacts it with covariates this is Lin's (2013) estimate,
        and they need no centring. `relative=True` gives the lift: that difference over the size
        of the mean prediction without treatment, so it keeps its sign. If the response is written
        as `log(y)`, it is the lift of y's geometric mean, exp(difference) − 1.

        `weighted` says whether analytic weights enter the means. By default they do in `logit`,
        where they are trials. Elsewhere they do not, and unequal ones bring a warning.

        Write interactions in a formula, as `a * b`, since a product that was made beforehand
        would be held fixed. A number that is not only 0 and 1 gives the status `no_variation`:
        write arms as `C(arm)`, and use `margins` for a slope.

        Examples
        --------
        >>> fit = workers.het.robust_se("wage ~ married * (educ + C(south))")
        >>> round(fit.het.average_effect("married", relative=True)["estimate"].item(), 2)
        0.26
        """
        call, inference = self._fit("average_effect").using(cov).checked(), Inference(level, dist)
        asked = Treatment.of(call.model.design, call.inputs, treatment, relative, weighted)

        def read(sandwich: Sandwich) -> Table:
            return cautioned(average_effect(sandwich, asked, inference), sandwich, inference)

        return self._from_sandwich(call, COEFFICIENTS, read, names_terms=True)

    def exponentiate(self) -> FrameT:
        """Any table of estimates as ratios: odds ratios after `logit`, rate ratios after `poisson`.

        `estimate` and the interval's ends are exponentiated, and `std_error` follows by the delta
        method. The test stays as it is, and so asks whether the ratio is 1. `het.compare` and
        `plot.coefficients` show such a table around 1.

        Examples
        --------
        >>> ratios = workers.het.logit("married ~ urban").het.exponentiate()
        >>> ratios.filter(term="urban").select(pl.col("estimate", "p_value").round(2)).row(0)
        (0.74, 0.22)
        """
        source = self._data()
        if "estimate" not in (schema := source.schema):
            hint = checks.suggestion("estimate", schema)
            raise pl.exceptions.ColumnNotFoundError(f"`exponentiate` needs 'estimate'; {hint}")
        columns, origin = exponentiated(schema), vars(self._frame).get(ORIGIN) or Origin()
        for name in (names := [each.meta.output_name() for each in columns]):
            if not (schema[name].is_numeric() or schema[name] == pl.Null):
                raise TypeError(f"{name!r} must be numeric, but is {schema[name]}")

        def change(table: pl.DataFrame) -> pl.DataFrame:
            if are_ratios(table, origin.ratios).any():
                raise ValueError("the table already holds ratios")
            return collect(table.lazy().with_columns(columns), "in-memory")

        frame = self._result(source.gathered(change, with_floats(schema, names)))
        setattr(frame, ORIGIN, origin._replace(ratios=True))
        return frame
