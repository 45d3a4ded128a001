"""Every Python example runs as a script, and prints what it sets out to show."""

import os
import re
import subprocess
import sys
from functools import cache
from tempfile import TemporaryDirectory

import pytest

from tests.support import ROOT

EXAMPLES = sorted(path.name for path in (ROOT / "examples").glob("*.py") if path.name != "spark.py")


@cache
def output(name):
    with TemporaryDirectory() as directory:
        finished = subprocess.run(
            [sys.executable, ROOT / "examples" / name],
            cwd=directory,
            env=os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"},
            capture_output=True,
            encoding="utf-8",
            check=False,
        )
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def rows(name, label):
    """The numbers of each printed table row whose first cell is `label`."""
    lines = re.findall(rf"^│ {re.escape(label)} +┆(.*)│$", output(name), flags=re.MULTILINE)
    assert lines, f"{name} printed no row for {label}"
    return [[float(cell) for cell in line.split("┆") if "null" not in cell] for line in lines]


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs_and_prints_a_table_of_numbers(name):
    assert re.search(r"[│┆|] +-?\d+\.\d+", output(name))
    assert not re.search(r"\b(NaN|inf)\b", output(name))


def test_wage2_prints_the_published_values():
    printed = [row[:2] for row in rows("wage2.py", "educ")]
    assert printed == [[0.057326, 0.007388], [0.057326, 0.007919], [0.058700, 0.008460]]
    assert "28.08589" in output("wage2.py")


def test_koenkers_theorem_shows_in_the_rejection_rates():
    [(plain, in_theory, studentized)] = rows("koenker_theorem.py", "Laplace")
    assert plain == pytest.approx(in_theory, rel=0.15)
    assert plain > 0.18 and 0.035 < studentized < 0.065
    for gamma in "234":
        [(power, in_theory)] = rows("koenker_theorem.py", gamma)
        assert power == pytest.approx(in_theory, rel=0.1)


def test_each_textbook_weight_cures_the_variance_and_shrinks_the_error():
    plain, weighted = (rows("weighted_cases.py", fit) for fit in ["OLS, HC3", "weighted"])
    assert len(weighted) == 3
    for (_, plain_error, plain_p), (slope, error, p) in zip(plain, weighted, strict=True):
        assert abs(slope - 2) < 3 * error < 3 * plain_error
        assert plain_p < 0.05 < p


def test_both_remedies_cure_the_house_prices():
    before, in_logs, weighted = (p for _, p in rows("from_test_to_remedy.py", "white"))
    assert before < 0.05 < min(in_logs, weighted)
    assert "┆ transform" in output("from_test_to_remedy.py")


def test_fama_macbeth_covers_the_true_premium_where_pooling_does_not():
    (estimate, error, *_), (pooled, pooled_error, *_) = rows("fama_macbeth.py", "beta")
    assert abs(estimate - 0.6) < 2 * error
    assert abs(pooled - 0.6) > 2 * pooled_error


def test_shrinking_cuts_the_error_and_holds_its_levels_roughly():
    def figures(label):
        return rows("shrinkage.py", label)[0]

    for label in ("normal", "heavy tails"):
        alone, shrunken, coverage, *_ = figures(label)
        assert shrunken < 0.2 < alone / 3 and 0.94 < coverage < 0.97
    assert figures("normal")[1] < figures("normal, not moderated")[1]
    assert figures("a tenth differ")[-1] < 0.065 < 0.1 < figures("a tenth, classical")[-1]
    assert figures("none differ")[-1] <= 0.125
    separate, single, shrunken = figures("pay by state")
    assert shrunken < min(separate, single)


def test_both_demos_end_with_the_same_ranked_table():
    def last(name):
        return [
            float(n) for n in re.findall(r"-?\d+\.?\d*", output(name).rpartition("New York")[2])
        ]

    assert last("demo.py") == last("demo_sql.py") and len(last("demo.py")) == 7 * 4


def test_shrinking_tames_the_counties_trends_in_the_client():
    found = re.findall(r"│ (\w+) +│ +([\d.]+) +│ +([\d.e+]+) +│", output("counts.py"))
    errors = {name: float(error) for name, error, _ in found}
    assert errors["shrunken"] < errors["separate"]
