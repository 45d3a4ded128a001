"""The simulation on fewer replications, and what its warnings say."""

from functools import cache

import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.coverage import worlds
from tests.coverage.page import PAGE
from tests.coverage.simulation import STUDIES, measure, misses, simulated
from tests.laws.calls import ESTIMATORS, VERBS

REPLICATIONS = 400
BY_TITLE = {study.title: study for study in STUDIES}
CALLS = [(study.title, label) for study in STUDIES for label in study.calls]
NO_INFERENCE = {"fit", "moments", "vcov", "augment", "effects", "within", "adjust"}
ROWS = worlds.independent(np.random.default_rng(0), 30, 20)


@cache
def frames(title):
    return [simulated(BY_TITLE[title], size, REPLICATIONS) for size in BY_TITLE[title].sizes]


@pytest.mark.parametrize(("title", "label"), CALLS)
def test_a_call_holds_its_level_or_warns_once_and_is_quiet_when_large(title, label):
    study = BY_TITLE[title]
    assert not misses(study, [measure(study.calls[label], rows) for rows in frames(title)])


def test_every_estimator_and_test_is_in_the_table_of_the_docs():
    names = {each[0] for each in ESTIMATORS.values()} | {verb.split()[0] for verb in VERBS}
    assert all(any(f"`{name}`" in label for _, label in CALLS) for name in names - NO_INFERENCE)
    page = PAGE.read_text(encoding="utf-8")
    assert all(f"| {label} |" in page for _, label in CALLS)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("model", "counted"),
    [
        ({"y": "count"}, "in 3 of 4 groups"),
        ({"y": ["count", "won"]}, "in 6 of 8 groups"),
        ({"y": "count", "absorb": "arm"}, "in 3 of 4 groups"),
        ({"y": "count", "by": ["g", het.Window("t", every=100)]}, "in 3 of 4 windows"),
    ],
)
def test_one_warning_counts_the_groups_and_names_the_cure(model, counted, lazy):
    rows = ROWS.with_columns(pl.col("g").clip(upper_bound=3), pl.col("t") + 1)
    with pytest.warns(het.HetWarning) as caught:
        (rows.lazy() if lazy else rows).het.poisson(x="x", **{"by": "g"} | model).lazy().collect()
    (message,) = (str(each.message) for each in caught)
    assert message.startswith(counted) and message.endswith("use cov='HC3' and dist='t'.")
    assert lazy or caught[0].filename == __file__


def test_an_iteration_that_comes_to_rest_on_an_isolated_row_warns():
    random = np.random.default_rng(0)
    x = random.normal(size=(50, 60))
    x[:, 0] = 10
    rows = pl.DataFrame({"g": np.arange(3000) // 60, "x": x.ravel()})
    rows = rows.with_columns(y=pl.col("x") + random.normal(size=3000))
    with pytest.warns(het.HetWarning, match="rest on one row"):
        rows.het.fgls("y ~ x", by="g", method="ml")


@pytest.mark.parametrize(
    ("model", "cov", "cure"),
    [
        ("y ~ x | arm + pair + third", "HC0", "two absorbed factors at most"),
        ("y ~ x", het.Cluster("pair", "third", kind="CR0"), "with one clustering"),
    ],
)
def test_the_cure_says_what_else_the_model_needs_for_it(model, cov, cure):
    with pytest.warns(het.HetWarning, match=cure):
        ROWS.with_columns(third=pl.col("t") % 3).het.ols(model, by="g", cov=cov)
