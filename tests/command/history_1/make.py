"""Wrote the folder beside it. It stands for what users have stored, and is never remade."""

import subprocess
import sys
import tempfile
from pathlib import Path

from tests.command.rows import sales

HISTORY = Path(__file__).parent / "history"
MODEL = ["units ~ price | brand", "--time", "day", "--by", "store"]

if __name__ == "__main__" and not HISTORY.exists():
    with tempfile.TemporaryDirectory() as folder:
        sales(range(10)).write_parquet(rows := Path(folder, "rows.parquet"))
        command = [sys.executable, "-m", "polars_het", "update", *MODEL, rows, "--history", HISTORY]
        subprocess.run(command, check=True)
    (HISTORY / ".lock").unlink(missing_ok=True)
