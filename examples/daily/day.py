"""One day of a scheduled job: add the day's rows to the history, and store the fit.

    python day.py 1    # fits, and stores
    python day.py 2    # adds a day, and reads no earlier row

Each run is a process of its own, and leaves history.parquet and model.parquet in the current
folder. score.sql then predicts from the model with no Python.
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl

import polars_het as het


def sales(day: int) -> pl.DataFrame:
    """Stands in for the day's extract."""
    random = np.random.default_rng(day)
    store, price = random.integers(1, 6, 2_000), random.uniform(2, 9, 2_000)
    units = 60 - store * price + price * random.normal(size=2_000)
    return pl.DataFrame({"store": store, "price": price, "units": units})


if __name__ == "__main__":
    history = Path("history.parquet")
    today = sales(int(sys.argv[1])).het.partial("units", "price", by="store")
    parts = [pl.read_parquet(history), today] if history.exists() else [today]
    fit = het.combine(parts, cov="HC1")
    fit.het.partial().write_parquet(history)
    fit.het.store().write_parquet("model.parquet")
    print(fit.filter(term="price").select("store", "estimate", "std_error", "n_obs"))
