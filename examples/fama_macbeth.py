"""A Fama-MacBeth regression is two chained calls: a fit per month, then the mean of each slope.

The returns are simulated. Beta earns 0.6 a month on average and size costs 0.2, but both
premiums change from month to month, which pooled standard errors do not allow for.
"""

import numpy as np
import polars as pl

import polars_het as het

pl.Config(tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True, float_precision=3)

MONTHS, STOCKS = 360, 500
rng = np.random.default_rng(1973)
month = np.arange(MONTHS).repeat(STOCKS)
beta, size = rng.normal(1, 0.4, month.size), rng.normal(size=month.size)
market, small = rng.normal(0.6, 4, MONTHS)[month], rng.normal(-0.2, 1, MONTHS)[month]
returns = 0.3 + market * beta + small * size + rng.normal(0, 8, month.size)
stocks = pl.DataFrame({"month": month, "beta": beta, "size": size, "return": returns})

premiums = (
    stocks.het.ols("return", ["beta", "size"], by="month")
    .het.ols("estimate", by="term", cov=het.NeweyWest("month"))
)  # fmt: skip

print("Fama-MacBeth, with Newey-West errors")
print(premiums.select(pl.col("term_by").alias("term"), "estimate", "std_error", "p_value", "n_obs"))

print("\nPooled least squares finds much the same premiums, but understates their errors")
pooled = stocks.het.robust_se("return", ["beta", "size"])
print(pooled.select("term", "estimate", "std_error", "p_value", "n_obs"))
