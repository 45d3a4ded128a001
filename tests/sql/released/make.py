"""Freeze a database with a release's macros, and views over them: `python make.py COMMIT`.

Run it with DuckDB 1.4.4, whose default format is the oldest that users have. Never remake a file.
"""

import gzip
import subprocess
import sys
import tempfile
from pathlib import Path

import duckdb

TABLE = """
    CREATE TABLE points AS
    SELECT i % 2 AS g, i AS t, i // 6 AS firm, 2 + sin(i) AS x, 9 + x + x * cos(i * i) AS y
    FROM range(60) AS rows(i)"""
MODEL = "'points', 'y', ['x'], by := ['g']"
VIEWS = {
    "robust": f"het_robust_se({MODEL}, cov := 'cluster', cluster := 'firm')",
    "white": f"het_white({MODEL}, fit := het_fit_fgls())",
    "ar1": f"het_gls({MODEL}, omega := 'ar1', \"time\" := 't')",
    "wald": f"het_wald({MODEL}, terms := ['x'])",
    "predicted": f"het_predict({MODEL}, new := 'points', \"interval\" := 'prediction')",
}
LATER_VIEWS = {
    "absorbed": f"het_ols({MODEL}, absorb := ['firm'])",
    "windowed": f"het_bp({MODEL}, \"window\" := het_window('t', 30, every := 20))",
    "stored": f"het_store({MODEL})",
    "scored": "het_score('stored', 'points', ['x'], by := ['g'])",
}


def git(*arguments):
    return subprocess.check_output(["git", *arguments], text=True, cwd=Path(__file__).parents[3])


def main(commit):
    paths = git("ls-tree", "--name-only", commit, "sql/").split()
    macros = "\n".join(git("show", f"{commit}:{path}") for path in paths)
    with tempfile.TemporaryDirectory() as folder:
        with duckdb.connect(str(path := Path(folder, "released.db"))) as connection:
            connection.execute(f"{macros}; {TABLE}")
            for name, call in (
                VIEWS | (LATER_VIEWS if "MACRO het_score" in macros else {})
            ).items():
                connection.execute(f"CREATE VIEW {name} AS FROM {call}")
                if name != "stored":
                    connection.execute(f"CREATE TABLE {name}_then AS FROM {name}")
        with Path(__file__).with_name(f"{commit[:7]}.db.gz").open("xb") as file:
            file.write(gzip.compress(path.read_bytes(), mtime=0))


if __name__ == "__main__":
    main(sys.argv[1])
