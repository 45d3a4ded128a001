import numpy as np
import polars as pl
import pytest


@pytest.fixture(autouse=True)
def _polars_owns_its_arrays(monkeypatch):
    """Polars copies for `to_numpy` or not as its buffers lie. Here a write always shows."""
    for kind in (pl.Series, pl.DataFrame):

        def read_only(self, *, _to_numpy=kind.to_numpy, **options):
            array = np.asarray(_to_numpy(self, **options))
            if not options:
                array.flags.writeable = False
            return array

        monkeypatch.setattr(kind, "to_numpy", read_only)
