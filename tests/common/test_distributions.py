"""The tail of t, which has a quicker way for many statistics on one df."""

import numpy as np
from scipy import stats

from polars_het.common.distributions import two_sided


def test_many_statistics_have_scipys_p_values():
    random = np.random.default_rng(0)
    shared = np.repeat([1, 1.5, 2, 7, 16, 99.5, 100, 101, 1e6], 2_500)
    df = random.permutation([*shared, *random.uniform(0.5, 200, 500), np.nan, np.inf])[:, None]
    size = np.exp(random.uniform(-6, 5, (len(df), 4)))
    statistic = size * random.choice([-1, 1], size.shape)
    statistic[::7, 0] = random.choice([0, np.inf, -np.inf, np.nan], len(df[::7]))
    found = two_sided(statistic, df)
    np.testing.assert_allclose(found, 2 * stats.t.sf(np.abs(statistic), df), 1e-11, atol=1e-300)
    assert np.nanmax(found) <= 1
