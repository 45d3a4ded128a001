from datetime import date, timedelta

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal


def sales(days=range(40), seed=0, each=24):
    random, n = np.random.default_rng(seed), len(days) * each
    price, noise = random.uniform(2, 9, n).round(2), random.normal(size=n)
    return pl.DataFrame(
        {
            "day": [date(2024, 1, 1) + timedelta(day) for day in days for _ in range(each)],
            "store": random.choice(["Oslo", "Zürich"], n),
            "brand": random.choice(["a", "b", "c"], n),
            "price": price,
            "cost": price + random.normal(size=n),
            "units": (60 - 2 * price + price * noise).round().astype(int),
            "sold": noise > 0,
        }
    )


def assert_same(found, expected):
    assert_frame_equal(found, expected, check_dtypes=False, rel_tol=1e-9)
