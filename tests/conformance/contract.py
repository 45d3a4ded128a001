"""What every result must satisfy. The fixture `het_on` checks it on each collect."""

import polars as pl

from tests.support import flat

TEXT, COUNT, NUMBER = pl.String, pl.Int64, pl.Float64


def numbers(names):
    return dict.fromkeys(names.split(), NUMBER)


COEFFICIENTS = {
    "term": TEXT,
    **numbers("estimate std_error statistic p_value conf_low conf_high df"),
    "n_obs": COUNT,
    "cov": TEXT,
    "status": TEXT,
}
TEST = {
    "test": TEXT,
    "statistic": NUMBER,
    "distribution": TEXT,
    **numbers("df df_denom p_value"),
    "n_obs": COUNT,
    "status": TEXT,
}
PER_GROUP = {
    **dict.fromkeys(
        ["ols", "wls", "gls", "fgls", "robust_se", "poisson", "logit", "tweedie", "iv", "quantile"],
        COEFFICIENTS,
    ),
    **dict.fromkeys(["delta", "average_effect", "variance_model", "shrink"], COEFFICIENTS),
    **dict.fromkeys(["bp", "white", "goldfeld_quandt", "brown_forsythe", "koenker_bassett"], TEST),
    **dict.fromkeys(["durbin_watson", "wald", "overidentification", "endogeneity"], TEST),
    "park": {**numbers("power std_error conf_low conf_high"), "n_obs": COUNT, "status": TEXT},
    "boxcox": {
        **numbers("power conf_low conf_high ladder_power log_likelihood p_value"),
        "n_obs": COUNT,
        "status": TEXT,
    },
    "diagnose": {
        **numbers("koenker_p_value koenker_p_adjusted white_p_value kurtosis max_leverage"),
        **numbers("max_se_ratio ladder_power variance_r_squared"),
        "advice": TEXT,
        "n_obs": COUNT,
        "status": TEXT,
    },
    "glance": {
        "n_obs": COUNT,
        "n_dropped": COUNT,
        **numbers("df_model df_resid r_squared adj_r_squared sigma sse f_statistic f_p_value"),
        **numbers("log_likelihood aic bic"),
        "iterations": COUNT,
        "cov": TEXT,
        "status": TEXT,
    },
    "moments": {
        "terms": pl.List(TEXT),
        "xtx": pl.List(pl.List(NUMBER)),
        "xty": pl.List(NUMBER),
        "yty": NUMBER,
        "meat": pl.List(pl.List(NUMBER)),
        "n_obs": COUNT,
        "status": TEXT,
    },
    "first_stage": {
        "term": TEXT,
        **numbers("partial_r_squared f_statistic f_p_value effective_f conditional_f"),
        "n_obs": COUNT,
        "status": TEXT,
    },
    "anderson_rubin": {
        **numbers("statistic p_value conf_low conf_high"),
        "n_obs": COUNT,
        "status": TEXT,
    },
    "margins": COEFFICIENTS,
    "exponentiate": COEFFICIENTS,
    "checks": {
        **numbers("max_vif max_leverage max_cooks_d max_studentized reset_p_value loo_rmse"),
        "n_obs": COUNT,
        "status": TEXT,
    },
    "stability": {**numbers("statistic p_value"), "break_at": None, "n_obs": COUNT, "status": TEXT},
    "vcov": {"term": TEXT, "other_term": TEXT, "covariance": NUMBER},
}
ACROSS_GROUPS = {
    "pool": {
        "term": TEXT,
        **numbers("estimate std_error statistic p_value conf_low conf_high"),
        **numbers("tau i_squared q q_p_value"),
        "n_groups": COUNT,
        "status": TEXT,
    },
    "rank": {
        "rank": COUNT,
        **numbers("estimate std_error shrunken conf_low conf_high shrinkage"),
        **numbers("statistic p_value p_adjusted"),
        "n_obs": COUNT,
        "status": TEXT,
    },
    "adjust": numbers("p_adjusted"),
}
PER_ROW = {
    "augment": numbers("fitted residual leverage std_residual cooks_d weight"),
    "anomalies": numbers("fitted residual z_score p_value"),
    "predict": numbers("fitted std_error lower upper"),
}


def check(result, data, calls):
    verb, _, options = calls[-1]
    if verb in PER_ROW:
        added = {options.get("prefix", "") + name: NUMBER for name in PER_ROW[verb]}
        check_rows_are_kept(result, options.get("new", data), added)
    elif verb in ACROSS_GROUPS:
        added = ACROSS_GROUPS[verb]
        assert list(result.schema.items())[-len(added) :] == list(added.items()), result.schema
    else:
        added = PER_GROUP[verb]
        if verb == "stability":
            added = added | {"break_at": data.schema[options["time"]]}
        if verb == "margins":
            own = [*filter(None, [options.get("across")]), *options.get("at", ())]
            added = {name: result.schema[name] for name in own} | added
        by = calls[0].options.get("by") or []
        check_groups_are_kept(result, data, [by] if isinstance(by, str) else by, added)
    for name in added:
        column = flat(result[name])
        assert column.dtype != NUMBER or column.is_finite().all(), f"{name} has NaN or infinity"


def check_rows_are_kept(result, rows, added):
    assert list(result.schema.items()) == [*rows.schema.items(), *added.items()], result.schema
    for column in rows:
        assert result.get_column(column.name).equals(column), f"{column.name} has changed"


def check_groups_are_kept(result, data, by, added):
    keys = [(f"{name}_by" if name in added else name, data.schema[name]) for name in by]
    assert list(result.schema.items()) == [*keys, *added.items()], result.schema
    if by:

        def distinct(columns):
            plain = pl.DataFrame({str(i): column for i, column in enumerate(columns)})
            return plain.filter(pl.struct(pl.all()).rle_id().diff().ne_missing(0))

        groups = distinct(data.get_column(name) for name in by).unique()
        expected = groups.sort(groups.columns, nulls_last=True)
        found = distinct(result.get_columns()[: len(by)])
        assert found.equals(expected), f"the groups are\n{found}\nand not\n{expected}"
