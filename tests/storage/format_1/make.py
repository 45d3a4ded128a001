"""Wrote the files beside it. They stand for what users have stored, and are never remade."""

from pathlib import Path

import polars as pl

from tests.storage.models import DATA, MODELS, absorbed

if __name__ == "__main__":
    folder = Path(__file__).parent
    for name in ("formula", "exp", "learned"):
        MODELS[name](DATA.het).het.store().write_parquet(folder / f"{name}.parquet")
    absorbed(DATA.het).het.store().write_parquet(folder / "absorbed.parquet")
    days = DATA.iter_slices(250)
    parts = (day.het.partial("y", ["at", "region"], by="g", weights="w") for day in days)
    pl.concat(parts).write_parquet(folder / "partials.parquet")
