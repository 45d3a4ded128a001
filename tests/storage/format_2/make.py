"""Wrote the file beside it, which stands for what users have stored, and is never remade."""

from pathlib import Path

from tests.pooling.test_shrunken_fits import FIT

if __name__ == "__main__":
    folder = Path(__file__).parent
    FIT.het.shrink("x", within="family").het.store().write_parquet(folder / "shrunken.parquet")
