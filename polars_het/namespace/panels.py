"""The verbs for panels and few clusters."""

from collections.abc import Sequence
from typing import Literal

from polars_het.common.refusals import Trait
from polars_het.common.tables import BOOTSTRAP, EFFECTS, TEST, WITHIN, Table
from polars_het.common.types import Dist, ManyColumns
from polars_het.covariance import Cov
from polars_het.covariance.cluster import Clustered
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.inference import bootstrap, chow, effect_tables
from polars_het.model.specification import Keys, ModelArguments, Response, Weights
from polars_het.namespace.base import FrameT, Namespace
from polars_het.sources.query import Query


class PanelVerbs(Namespace[FrameT]):
    def effects(self) -> FrameT:
        """The absorbed effects, with a row for each group, factor and level.

        The first factor holds the constant. Each other factor's first level in a connected set
        is 0.

        Examples
        --------
        >>> fit = workers.het.ols("lwage", "educ", absorb="south")
        >>> fit.het.effects().select("factor", "level", "n_obs").rows()
        [('south', '0', 616), ('south', '1', 319)]
        """
        return self._table(self._fit("effects"), Query(EFFECTS, effect_tables.effects))

    def within(self) -> FrameT:
        """One row for each group: R² after the effects, their df, and the singletons dropped.

        Examples
        --------
        >>> workers.het.ols("lwage ~ educ | age + south").het.within()["n_absorbed"].item()
        12
        """
        return self._table(self._fit("within"), Query(WITHIN, effect_tables.within_summary))

    def wild_bootstrap(
        self,
        *terms: str | Sequence[str],
        value: float = 0,
        reps: int = 9999,
        draws: Literal["rademacher", "webb"] = "rademacher",
        seed: int = 0,
        level: float = 0.95,
    ) -> FrameT:
        """Test that each term, by default every one, equals `value` (Cameron et al. 2008).

        A row is one term of one group. The null is imposed, and t uses CR1 on the fit's clusters,
        or HC1 on its rows. The interval holds the values that the test does not reject. All 2^G
        signs are used if they are no more than `reps`; below about 12 clusters prefer "webb".

        Examples
        --------
        >>> fit = workers.het.ols("lwage", "educ", cov=het.Cluster("age"))
        >>> fit.het.wild_bootstrap("educ").select("p_value", "reps").row(0)
        (0.0, 2048)
        """
        call, wild = self._fit("wild_bootstrap"), bootstrap.Wild(value, reps, draws, seed, level)
        cov = call.model.cov
        cluster = cov.slots[0] if isinstance(cov, Clustered) else None
        call.checked(*[Trait.ROW_BOOTSTRAP] * (cluster is None))
        names = call.term_names(terms)

        def table(fit: Fit) -> Table:
            return bootstrap.wild_bootstrap(fit, cluster, names, wild)

        return self._table(call, Query(BOOTSTRAP, table, True, names_terms=True))

    def chow(
        self,
        y: Response = None,
        x: ManyColumns = (),
        *,
        by: Keys = None,
        weights: Weights = None,
        intercept: bool = True,
        absorb: ManyColumns | None = None,
        across: ManyColumns,
        terms: str | Sequence[str] | None = None,
        cov: Cov = "HC3",
        dist: Dist = "t",
    ) -> FrameT:
        """Test that `terms`, by default all, are equal in the segments `across` (Chow 1960).

        A row is one group's test: the Wald test in the model that interacts every term with the
        segment. A segment that cannot be estimated is left out, also from `n_obs`. On a combined
        fit, `across` takes the partials' keys, and `cov` must be one that `combine` takes.

        Examples
        --------
        >>> workers.het.chow("lwage", "educ", across="south").select("df", "df_denom").row(0)
        (2.0, 931.0)
        """
        call = self._call("chow", ModelArguments(y, x, by, weights, intercept, absorb))
        if not (segments := call.inputs.find("across", across)):
            raise ValueError("`across` must name the columns whose values are the segments")
        for ref in segments:
            call.inputs.add("across", ref, "segment")
        call, inference = call.using(cov).checked(), Inference(dist=dist)
        bound, names = call.model.cov, call.term_names([terms or ()])
        query = Query(
            TEST, lambda fit: chow.chow(fit, bound, names, inference), bound.ordered, True
        )
        return self._table(call, query)
