"""Why `bp` studentizes by default: Koenker's (1981) theorem, with each replication as a group.

The plain Breusch-Pagan statistic tends to (kurtosis - 1)/2 times a chi-squared, so its size is
right only at the kurtosis of the normal. The studentized one has the right size at any kurtosis.
"""

import numpy as np
import polars as pl
from scipy import stats

import polars_het as het

pl.Config(tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True, float_precision=3)

N, REPLICATIONS = 1000, 2000
CRITICAL = stats.chi2.isf(0.05, df=1)
rng = np.random.default_rng(1981)

# Each has variance 1. Beside the draws stands their kurtosis.
ERRORS = {
    "uniform": (rng.uniform(-(3**0.5), 3**0.5, N * REPLICATIONS), 1.8),
    "normal": (rng.normal(size=N * REPLICATIONS), 3),
    "Laplace": (rng.laplace(scale=0.5**0.5, size=N * REPLICATIONS), 6),
}
samples = pl.DataFrame(
    {"replication": np.arange(REPLICATIONS).repeat(N), "z": rng.normal(size=N * REPLICATIONS)}
)


def rejection_rate(errors, *, gamma=0.0, studentize=True):
    """How often the 5% test rejects when the errors' standard deviation is 1 + z·gamma/√n."""
    z = pl.col("z")
    data = samples.with_columns(y=1 + z + (1 + z * gamma / N**0.5) * pl.Series(errors))
    tests = het.on(data).bp("y", "z", by="replication", studentize=studentize)
    return (tests["p_value"] < 0.05).mean()


print("Size: how often a true null is rejected at the 5% level")
size = [
    {
        "errors": name,
        "plain": rejection_rate(errors, studentize=False),
        "plain, in theory": stats.chi2.sf(CRITICAL * 2 / (kurtosis - 1), df=1),
        "studentized": rejection_rate(errors),
    }
    for name, (errors, kurtosis) in ERRORS.items()
]
print(pl.DataFrame(size))

print("\nPower of the studentized test under Laplace errors, beside the noncentral chi-squared")
errors, kurtosis = ERRORS["Laplace"]
power = [
    {
        "gamma": gamma,
        "studentized": rejection_rate(errors, gamma=gamma),
        "in theory": stats.ncx2.sf(CRITICAL, df=1, nc=4 * gamma**2 / (kurtosis - 1)),
    }
    for gamma in (1, 2, 3, 4)
]
print(pl.DataFrame(power))
