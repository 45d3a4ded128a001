"""The tables of `pool` and `rank`, with their keys still named by slots."""

import numpy as np
import polars as pl

from polars_het.common import distributions
from polars_het.common.multiplicity import adjusted
from polars_het.common.status import Status, worst
from polars_het.common.tables import POOLED, RANKED, Labels, Table, only
from polars_het.common.types import Array
from polars_het.engine.seam.groups import GROUP, count_groups
from polars_het.fitting.estimates import Inference
from polars_het.pooling.families import Families


def _interval(values: Array, margin: Array) -> dict[str, Array]:
    return {"conf_low": values - margin, "conf_high": values + margin}


def pool(families: Families, inference: Inference) -> pl.DataFrame:
    places, n_groups = list(families.places), families.n_groups
    mean, variance, between, i_squared, q = (each[:, places] for each in families.pooled)
    std_error, n_groups = np.sqrt(variance), n_groups[:, places]
    df = inference.df(np.maximum(n_groups - 1, 1))
    columns = {
        "term": Labels(families.evidence.names, np.array([places])),
        "estimate": mean,
        "std_error": std_error,
        "statistic": mean / std_error,
        "p_value": distributions.two_sided(mean / std_error, df),
        **_interval(mean, distributions.critical_value(inference.level, df) * std_error),
        "tau": np.sqrt(between),
        "i_squared": i_squared,
        "q": q,
        "q_p_value": distributions.chi2_tail(q, n_groups - 1),
        "n_groups": n_groups,
        "status": families.bias.status[:, places],
    }
    table = Table(columns, families.count(families.wanted)[:, places] > 0)  # type: ignore[arg-type]
    return table.frame(families.keys, count_groups(families.keys), POOLED)


def rank(families: Families, level: float) -> pl.DataFrame:
    evidence, (place, *others) = families.evidence, families.places
    if others:
        names = [evidence.names[each] for each in families.places]
        raise ValueError(f"`rank` takes one coefficient; choose among {names}")
    shrunken, variance, shrinkage = (each[:, place] for each in families.posterior)
    statistic, df = (each[:, place] for each in families.departures)
    estimate, family = evidence.values[:, place], families.family

    order = np.lexsort((-estimate, -shrunken, family))  # NaN is last.
    ranks = np.empty(len(order))
    ranks[order] = np.arange(1, len(order) + 1) - np.searchsorted(family[order], family[order])
    p_value = distributions.two_sided(statistic, df)
    columns = {
        "rank": pl.Series(only(np.isfinite(shrunken), ranks), nan_to_null=True).cast(pl.Int64),
        "estimate": estimate,
        "std_error": only(np.isfinite(estimate), np.sqrt(evidence.variances[:, place])),
        "shrunken": shrunken,
        **_interval(shrunken, np.sqrt(distributions.chi2_quantile(level) * variance)),
        "shrinkage": shrinkage,
        "statistic": statistic,
        "p_value": p_value,
        "p_adjusted": p_value,
        "n_obs": evidence.n_obs,
        "status": worst(families.status, Status.NO_VARIATION.where(~evidence.listed[:, place])),
    }
    table = Table(columns).frame(evidence.keys, len(order), RANKED)  # type: ignore[arg-type]
    table = table.with_columns(pl.Series(GROUP, family))
    return table.with_columns(p_adjusted=adjusted("p_value", "bh", [GROUP])).drop(GROUP)[order]
