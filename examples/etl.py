"""A nightly job: partitioned Parquet in, a price elasticity for each store and product out.

Segments that cannot be estimated are set aside by `status`, and the job goes on. It makes its
own input, and writes to the working directory. etl.sql is the same job in SQL.
"""

from pathlib import Path

import numpy as np
import polars as pl

import polars_het  # noqa: F401  (adds .het to Polars frames)


def write_sales(folder: Path, n: int = 120_000) -> None:
    """Daily sales whose true elasticity is -1.5, with the faults that real ones have."""
    random = np.random.default_rng(1)
    store, sku = pl.col("store"), pl.col("sku")
    price = random.uniform(2, 8, n)
    promo = random.random(n) < 0.2
    noise = random.normal(0, 0.8 / price)
    sales = pl.DataFrame(
        {
            "month": random.integers(1, 13, n),
            "store": random.integers(1, 41, n),
            "sku": random.choice(["tea", "coffee", "cocoa"], n),
            "price": price,
            "promo": promo,
            "units": np.exp(6 - 1.5 * np.log(price) + 0.3 * promo + noise).round(),
        }
    ).with_columns(
        price=pl.when(store == 7, sku == "tea").then(4.99).otherwise("price"),  # never changed
        units=pl.when(store == 12, sku == "cocoa", pl.col("price") > 7.9)
        .then(0)  # sold out, and log(0) is infinite
        .when(pl.int_range(n) % 100 > 0)  # and a hundredth of the counts are lost
        .then("units"),
    )
    opening = sales.head(2).with_columns(store=pl.lit(41, pl.Int64), sku=pl.lit("tea"))
    pl.concat([sales, opening]).write_parquet(folder, partition_by="month")


write_sales(Path("sales"))

estimates = (
    pl.scan_parquet("sales", hive_partitioning=True)
    .het.robust_se(pl.col("units").log(), [pl.col("price").log(), "promo"], by=["store", "sku"])
    .filter(term="price")
    .select("store", "sku", "n_obs", "status", "std_error", elasticity="estimate")
    .collect()
)
usable = pl.col("status") == "ok"
estimates.filter(usable).drop("status").write_parquet("elasticities.parquet")
estimates.filter(~usable).select("store", "sku", "n_obs", "status").write_parquet(
    "set_aside.parquet"
)

print(pl.read_parquet("elasticities.parquet").head())
print(pl.read_parquet("set_aside.parquet"))
