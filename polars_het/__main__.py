"""`python -m polars_het` is the command `het`."""

from polars_het.command.app import main

if __name__ == "__main__":
    main()
