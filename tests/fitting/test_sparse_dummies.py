"""Dummies whose levels are separated give what a linear programme, and absorbing them, gives."""

import numpy as np
import polars as pl
import pytest

from tests.support import assert_close, assert_same, public_file
from tests.support.separation import maximum, separated

pytestmark = pytest.mark.filterwarnings("ignore::polars_het.HetWarning")

FILES = [*(f"{i:02}" for i in range(1, 19)), "example1", "example2", "fe1", "fe2", "fe3"]


def sparse_groups(logit, count=60):
    """Some have whole-numbered regressors, and some an offset that makes the solver centre."""
    random, parts = np.random.default_rng(0), []
    for g in range(count):
        n = random.integers(20, 120)
        a, b = (random.integers(0, random.integers(3, most), n) for most in (25, 8))
        x = random.normal(size=n).round(0 if g % 3 == 0 else 9)
        index = x / 2 - 1 + random.normal(size=25)[a] + random.normal(size=8)[b]
        y = random.logistic(size=n) < index if logit else random.poisson(np.exp(index))
        parts.append(
            pl.DataFrame({"g": g, "a": a, "b": b, "x": x + 1e3 * (g % 7 == 0), "y": y * 1})
        )
    return pl.concat(parts)


@pytest.mark.parametrize("factors", [["a"], ["a", "b"]], ids=str)
@pytest.mark.parametrize("verb", ["poisson", "logit"])
def test_random_sparse_groups(verb, factors):
    rows = sparse_groups(logit := verb == "logit")
    dummies = " + ".join(f"C({name})" for name in factors)
    fit = getattr(rows.het, verb)(f"y ~ x + {dummies}", by="g").filter(term="x")
    assert (fit["status"] == "separated").mean() > 0.6
    absorbed = getattr(rows.het, verb)("y", "x", absorb=factors, by="g")
    np.testing.assert_allclose(fit["estimate"], absorbed["estimate"], rtol=1e-6, atol=1e-9)
    for line, own in zip(fit.rows(named=True), rows.partition_by("g"), strict=True):
        x = np.column_stack([own["x"] - own["x"].mean(), own[factors].to_dummies()])
        kept = ~separated(x, y := own["y"].to_numpy(), logit)
        assert (line["n_obs"], line["status"] == "separated") == (kept.sum(), not kept.all())
        slope = maximum(x[kept], y[kept], logit)[0] if kept.any() else np.nan
        assert line["estimate"] == (None if np.isnan(slope) else pytest.approx(slope, 1e-6, 1e-9))


def test_a_group_is_the_same_beside_others():
    rows, model = sparse_groups(logit=False, count=15), "y ~ x + C(a) + C(b)"
    alone = pl.concat(own.het.poisson(model) for own in rows.partition_by("g")).filter(term="x")
    assert_same(rows.het.poisson(model, by="g").filter(term="x"), alone, 1e-6)


def test_five_levels_of_zeros_give_the_slope_of_rs_glm():
    columns = {"a": np.repeat(range(11), 4), "x": [0, 1, 2, 3] * 11}
    rows = pl.DataFrame(columns | {"y": [1, 0, 2, 3] * 6 + [0] * 20})
    slope = rows.het.poisson("y ~ x + C(a)").filter(term="x")
    assert slope["n_obs", "status"].row(0) == (24, "separated")
    assert_close(slope["estimate"], [0.58306997], 1e-7)


@pytest.mark.parametrize("name", FILES)
def test_the_problems_of_ppmlhdfe(name):
    rows = pl.read_csv(public_file(f"separation/{name}.csv"), infer_schema_length=None)
    x = [column for column in rows.columns if column.startswith("x")]
    factors = [column for column in rows.columns if column[0] in "ij"]
    fit = rows.het.poisson(f"y ~ {' + '.join(['1', *x, *(f'C({each})' for each in factors)])}")
    dummies = [rows[factors].to_dummies()] if factors else []
    design = np.column_stack([np.ones(rows.height), *(rows[each] for each in x), *dummies])
    gone = separated(design, y := rows["y"].to_numpy(), logit=False)
    if "separated" in rows.columns:
        assert (gone == rows["separated"].to_numpy()).all()
    assert (fit["n_obs"][0], fit["status"][0] == "separated") == ((~gone).sum(), gone.any())
    fitted = fit.het.augment()["fitted"].filter(~gone)
    slopes = np.linalg.lstsq(design[~gone], np.log(fitted.to_numpy()), rcond=None)[0]
    assert_close(np.exp(design[~gone] @ slopes), fitted, 1e-7)  # It is in the model,
    score = design[~gone].T @ (y[~gone] - fitted.to_numpy())  # and at the maximum.
    assert np.abs(score).max() < 1e-7 * np.abs(design[~gone].T @ y[~gone]).max()
