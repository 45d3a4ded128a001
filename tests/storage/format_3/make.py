"""Wrote the files beside it. They stand for what users have stored, and are never remade."""

from pathlib import Path

from tests.fitting.test_decay import DECAY, series
from tests.fitting.test_quantiles import SEVERAL
from tests.fitting.test_tweedie import FIT
from tests.inference.test_calibration import FITS, ROWS

if __name__ == "__main__":
    calibrated = FITS["fgls"](ROWS).het.calibrate()
    fits = {"tweedie": FIT, "quantiles": SEVERAL, "calibrated": calibrated}
    fits["decayed"] = series().het.ols("y ~ x", weights=DECAY)
    for name, fit in fits.items():
        if not (path := Path(__file__).parent / f"{name}.parquet").exists():
            fit.het.store().write_parquet(path)
