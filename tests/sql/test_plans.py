"""The calls that hold only sums stream their rows: no join hashes them, and no CTE stores them."""

import json

import pytest

CALLS = [
    "het_robust_se({}, cov := 'HC5')",
    "het_glance({}, cov := 'cluster', cluster := 'z')",
    "het_boxcox({})",
    "het_white({}, fit := het_fit_fgls())",
    "het_fgls({}, method := 'iterated')",
    "het_fgls({}, method := 'ml')",
    "het_fgls({}, variance := 'mean', method := 'ml', cov := 'HC3')",
]


@pytest.fixture(scope="module")
def source(database, tmp_path_factory):
    path = tmp_path_factory.mktemp("plans") / "rows.parquet"
    rows = "SELECT i % 100 AS g, sin(i) AS x, i % 7 AS z, 3 + cos(i) AS y FROM range(200000) r(i)"
    database.execute(f"COPY ({rows}) TO '{path}'")
    return path


def inspect(operator, holders, scans):
    """Whether the source's rows leave this operator. Those that keep them go in `holders`."""
    name = operator["name"].strip()
    inputs = [inspect(child, holders, scans) for child in operator.get("children", [])]
    if "PARQUET" in name:
        scans.append(name)
        return True
    if (name == "CTE" and inputs[0]) or (("JOIN" in name or "PRODUCT" in name) and inputs[1]):
        holders.append(name)
    return any(inputs) and "GROUP_BY" not in name


def holders_of(db, query):
    [(_, plan)] = db.execute(f"EXPLAIN (FORMAT json) {query}").fetchall()
    holders, scans = [], []
    inspect(json.loads(plan)[0], holders, scans)
    assert scans
    return holders


@pytest.mark.parametrize("call", CALLS)
def test_the_rows_are_not_held(db, source, call):
    assert holders_of(db, "FROM " + call.format(f"'{source}', 'y', ['x'], by := 'g'")) == []


def test_an_ordered_verb_is_seen_to_hold_them(db, source):
    assert holders_of(db, f"FROM het_durbin_watson('{source}', 'y', ['x'])") == ["CTE"]
