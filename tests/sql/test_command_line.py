"""The real command-line client runs the examples, with no Python in the process."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

from tests.support import ROOT, assert_same

MACROS = "".join(path.read_text(encoding="utf-8") for path in sorted(ROOT.glob("sql/*.sql")))


def client(script, folder, *arguments):
    """The result of each query, as a list of rows."""
    program = shutil.which("duckdb", path=Path(sys.executable).parent) or shutil.which("duckdb")
    assert program, "the tests need the duckdb-cli package"
    finished = subprocess.run(
        [program, "-bail", "-json", *arguments],
        input=script,
        cwd=folder,
        capture_output=True,
        encoding="utf-8",
        check=False,
    )
    assert finished.returncode == 0, finished.stderr
    results, rest = [], finished.stdout.strip()
    while rest:
        rows, end = json.JSONDecoder().raw_decode(rest)
        results, rest = [*results, rows], rest[end:].strip()
    return [rows for rows in results if rows]


def example(name, folder):
    return client(MACROS + (ROOT / "examples" / name).read_text(encoding="utf-8"), folder)


def test_every_sql_example_has_a_test():
    assert {path.name for path in ROOT.glob("examples/*.sql")} == {"etl.sql", "tour.sql"}


def test_the_etl_job_estimates_sound_segments_and_sets_the_others_aside(tmp_path):
    example("etl.sql", tmp_path)
    assert len(list(tmp_path.glob("sales/month=*"))) == 12
    assert pl.read_parquet(tmp_path / "set_aside.parquet").drop("n_obs").rows() == [
        (7, "tea", "collinear"),
        (12, "cocoa", "non_finite"),
        (41, "tea", "too_few_rows"),
    ]
    estimates = pl.read_parquet(tmp_path / "elasticities.parquet")
    assert estimates.height == 118
    assert ((estimates["elasticity"] + 1.5).abs() < 4 * estimates["std_error"]).all()


def test_the_tour_runs_on_a_table_a_view_over_parquet_and_a_cte(tmp_path):
    (north, south), advice, (robust, _), (weighted,) = example("tour.sql", tmp_path)
    assert north["p_value"] < 1e-6 and south["p_value"] > 0.05
    assert [row["advice"] for row in advice] == ["wls", "robust_se"]
    assert abs(robust["estimate"] - 2) < 3 * robust["std_error"]
    assert abs(weighted["weighted_estimate"] - 2) < 3 * weighted["std_error"]
    assert weighted["std_error"] < robust["std_error"] / 2
    assert weighted["white_p_value"] > 0.05


def test_a_view_over_a_macro_works_when_the_file_is_opened_again(tmp_path):
    printed = subprocess.run(
        [sys.executable, "-m", "polars_het.sql"],
        cwd=ROOT,
        capture_output=True,
        encoding="utf-8",
        check=True,
    )
    client(printed.stdout, tmp_path, "my.db")
    client(
        """
        CREATE TABLE points AS FROM (VALUES (0, 1), (1, 2), (2, 6)) AS points(x, y);
        CREATE VIEW line AS FROM het_ols('points', 'y', ['x']);
        """,
        tmp_path,
        "my.db",
    )
    client("INSERT INTO points VALUES (3, 7)", tmp_path, "my.db")
    ((intercept, slope),) = client("FROM line", tmp_path, "-readonly", "my.db")
    assert (intercept["estimate"], slope["estimate"]) == pytest.approx((0.7, 2.2), rel=1e-12)
    assert (slope["n_obs"], slope["status"]) == (4, "ok")


def test_a_grouped_regression_on_text_from_a_csv_file_is_one_statement(tmp_path):
    path = ROOT / "tests" / "reference" / "data.csv"
    call = f"het_robust_se('{path}', 'y', ['x1', het_category('region', 9)], by := ['g'])"
    (rows,) = client(f"{MACROS} FROM {call};", tmp_path)
    assert_same(pl.DataFrame(rows), pl.read_csv(path).het.robust_se("y", ["x1", "region"], by="g"))
