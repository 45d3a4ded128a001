import io
import sys
from typing import NamedTuple

import polars as pl
import pytest

from polars_het.command.app import main


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def table(self):
        assert self.code == 0, self.err
        return pl.read_csv(io.StringIO(self.out), try_parse_dates=True, infer_schema_length=None)


@pytest.fixture
def het_(tmp_path, monkeypatch, capfd):
    """The command, in this process and in a folder of its own."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["het", *map(str, arguments)])
        try:
            code = main() or 0
        except SystemExit as stop:
            code = stop.code
        return Run(code, *capfd.readouterr())

    return run
