"""An edit of a stored table is refused by both engines, unless it changes no prediction."""

import duckdb
import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.storage.test_stored_fits import ADDED, score
from tests.support import assert_same

RANDOM = np.random.default_rng(0)
ROWS = pl.DataFrame({"x": 3 + RANDOM.normal(size=200), "kind": RANDOM.choice(list("abc"), 200)})
ROWS = ROWS.with_columns(o=RANDOM.normal(size=200), y=RANDOM.poisson(np.exp(ROWS["x"] / 2)))
STORED = ROWS.het.poisson("y ~ x + kind + offset(o)").het.store()
ROLES = [each["role"] for each in STORED["model"][0]["inputs"]]
KIND, OFFSET = ROLES.index("regressor") + 1, ROLES.index("offset")

EDITS = [
    *(
        ((name, place), lambda value: value + 0.25)
        for name in ("estimates", "slopes", "centre", "squares", "std_errors")
        for place in (0, 1, -1)
    ),
    *(
        ((name, *place), lambda value: value + 0.25)
        for name in ("meat", "combinations")
        for place in [(0, 0), (2, 1), (1, 2)]
    ),
    (("squares", 1), lambda _: 0.0),
    *(((name,), lambda _: "fine") for name in ("fit_status", "status")),
    (("df",), lambda _: None),
    (("model", "dist"), lambda _: "cauchy"),
    (("model", "level"), lambda _: 95.0),
    (("model", "estimator"), lambda _: "least squares"),
    *((("model", "estimator"), lambda _, v=value: v) for value in (None, "poisson", "Gamma")),
    *((("model", "cov"), lambda _, v=value: v) for value in (None, "HC9")),
    *(
        (("model", "inputs", OFFSET, field), lambda _, v=value: v)
        for field in ("role", "origin")
        for value in (None, "other")
    ),
    (("model", "inputs", KIND, "levels"), lambda levels: levels[::-1]),
    (("model", "inputs", KIND, "role"), lambda _: "variance "),
    (("model", "terms"), lambda terms: terms[::-1]),
]


@pytest.mark.parametrize(("path", "change"), EDITS, ids=[str(path) for path, _ in EDITS])
def test_an_edit_is_refused(path, change):
    place = row = STORED.row(0, named=True)
    for step in path[:-1]:
        place = place[step]
    place[path[-1]] = change(place[path[-1]])
    edited = pl.DataFrame([row], schema=STORED.schema)
    with pytest.raises(ValueError, match=r"damaged|takes no offset"):
        het.restore(edited)
    with pytest.raises(duckdb.Error, match="damaged"):
        score(edited, ROWS, ["x", "kind"], [], "", ADDED)


def test_the_table_as_it_was_stored_is_not():
    expected = het.restore(STORED).het.predict(ROWS).select(ADDED)
    assert_same(score(STORED, ROWS, ["x", "kind"], [], "", ADDED), expected)
