"""When a job is large enough to repay compiling its kernels.

The answer depends on the job alone, and not on what was compiled before. So the same call always
takes the same strategy, and gives the same bits.
"""

import os
from functools import cache
from importlib.util import find_spec

from polars_het.common import checks

SETTING = "POLARS_HET_COMPILE"

WIDEST = 160
"""For longer vectors BLAS is as fast."""

# NumPy takes about 2 ns for each cell of a pass, and loading LLVM and compiling about 0.1 s.
_REPAYING_CELLS = 2**25


@cache
def _installed() -> bool:
    return find_spec("llvmlite") is not None


def mode() -> str:
    """Either "auto", "always" or "never"."""
    setting = os.environ.get(SETTING, "auto")
    checks.choice(SETTING, setting, ("auto", "always", "never"))
    if setting == "always":
        checks.optional_module("llvmlite", extra="fast", purpose=f"{SETTING}=always")
    return setting if _installed() else "never"


def repays(n_rows: float, n_columns: int, n_groups: int) -> bool:
    """Whether to compile for so many rows. A kernel that runs repeatedly counts them again."""
    if (setting := mode()) != "auto":
        return setting == "always"
    gathering = 1 if n_groups <= 1 else 2 if n_groups < 2**16 else 4
    return n_rows * (n_columns + 4) * gathering >= _REPAYING_CELLS
