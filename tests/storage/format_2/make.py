"""Wrote the files beside it. They stand for what users have stored, and are never remade."""

from pathlib import Path

from tests.fitting.test_generalised import COUNTS, IV
from tests.pooling.test_shrunken_fits import FIT

if __name__ == "__main__":
    folder = Path(__file__).parent
    FIT.het.shrink("x", within="family").het.store().write_parquet(folder / "shrunken.parquet")
    for name, fit in [("poisson", COUNTS), ("shrunken_poisson", COUNTS.het.shrink()), ("iv", IV)]:
        fit.het.store().write_parquet(folder / f"{name}.parquet")
