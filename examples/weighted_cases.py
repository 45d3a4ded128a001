"""Three textbook reasons for unequal variances, and the weights that each calls for.

In each the true slope is 2. Least squares finds it too, but the weighted fit is more precise.
"""

import numpy as np
import polars as pl

import polars_het as het

pl.Config(tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True, float_precision=3)

N = 5000
rng = np.random.default_rng(0)
draws = pl.DataFrame({"x": rng.uniform(1, 10, N), "u": rng.normal(size=N), "v": rng.normal(size=N)})
x, u, v = pl.col("x"), pl.col("u"), pl.col("v")


def compare(title, data, weighted):
    """Print both slopes, and Koenker's test of whether unequal variance is left."""
    rows = [
        fit.filter(term="x").select(
            pl.lit(name).alias("fit"), "estimate", "std_error", koenker_p=fit.het.bp()["p_value"]
        )
        for name, fit in {
            "OLS, HC3": het.on(data).robust_se("y", "x"),
            "weighted": weighted,
        }.items()
    ]
    print(f"\n{title}\n{pl.concat(rows)}")


# Larger firms have proportionally larger errors.
firms = draws.with_columns(y=1 + 2 * x + x * u)
compare("Variance proportional to x²", firms, firms.het.wls("y", "x", weights=1 / x**2))

# Only each town's mean is published, and a mean of n people has variance σ²/n.
towns = draws.with_columns(people=(2000 / x**3).ceil())
towns = towns.with_columns(y=1 + 2 * x + 10 * u / pl.col("people").sqrt())
compare("Group means", towns, towns.het.wls("y", "x", weights="people"))

# Each farm has its own slope, 2 + v/2. The variance is then 4 + x²/4, which has to be estimated.
farms = draws.with_columns(y=1 + (2 + v / 2) * x + 2 * u)
fit = farms.het.fgls("y", "x", z=(x**2).alias("x²"), variance="linear", method="ml")
compare("Random coefficients", farms, fit)
print("The variances of the error (4) and of the slope (0.25)")
print(fit.het.variance_model().select("term", "estimate", "std_error"))
