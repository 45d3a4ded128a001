"""Print the macros: `python -m polars_het.sql | duckdb my.db`."""

import argparse
import sys

from polars_het.sql import script


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m polars_het.sql",
        description="Print the SQL that creates the het_* macros, to be piped into DuckDB.",
    )
    parser.add_argument(
        "--temporary",
        action="store_true",
        help="create macros that last one session, as a read-only database needs",
    )
    sys.stdout.write(script(parser.parse_args().temporary))


if __name__ == "__main__":
    main()
