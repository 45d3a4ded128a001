"""Wrote the files beside it. They stand for what users have stored, and are never remade."""

from pathlib import Path

from tests.fitting.test_tweedie import FIT

if __name__ == "__main__":
    FIT.het.store().write_parquet(Path(__file__).parent / "tweedie.parquet")
