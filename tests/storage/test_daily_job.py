"""The daily example, as a scheduler would run it: a process for each day."""

import runpy
import subprocess
import sys
from pathlib import Path

import polars as pl

from polars_het import sql
from tests.support import ROOT, assert_same

JOB = ROOT / "examples" / "daily"


def test_fit_on_day_1_add_on_day_2_and_score_in_the_client_on_day_3(tmp_path):
    for day in ("1", "2"):
        subprocess.run([sys.executable, JOB / "day.py", day], cwd=tmp_path, check=True)
    for script in (sql.script(), (JOB / "score.sql").read_text()):
        client = [Path(sys.executable).with_name("duckdb"), "-bail", "job.db"]
        subprocess.run(client, input=script, text=True, cwd=tmp_path, check=True)
    forecast, sales = (
        pl.read_parquet(tmp_path / "forecast.parquet"),
        runpy.run_path(JOB / "day.py")["sales"],
    )
    fit = pl.concat(map(sales, (1, 2))).het.ols("units", "price", by="store", cov="HC1")
    assert_same(forecast, fit.het.predict(forecast.select("store", "price"), "prediction"), 1e-9)
