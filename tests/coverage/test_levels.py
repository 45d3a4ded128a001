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
