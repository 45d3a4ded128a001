"""Print the seconds that the first call of a fresh process takes, its imports included.

python -m benchmarks.first_call ROWS REGRESSORS GROUPS
"""

import sys
import time

import polars_het as het
from benchmarks.harness import Shape

if __name__ == "__main__":
    shape = Shape(*map(int, sys.argv[1:]))
    frame, start = shape.frame(), time.perf_counter()
    het.on(frame).robust_se("y", shape.x, by=shape.by)
    print(time.perf_counter() - start)
