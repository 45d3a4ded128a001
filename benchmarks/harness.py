"""Data and timing that the benchmarks share."""

import os
import platform
import statistics
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from importlib.metadata import version
from typing import NamedTuple
from unittest import mock

import numpy as np
import polars as pl


class Shape(NamedTuple):
    rows: int
    regressors: int
    groups: int
    variant: str = ""  # "skewed", "sorted" or "String keys"

    @property
    def x(self) -> list[str]:
        return [f"x{i}" for i in range(self.regressors)]

    @property
    def by(self) -> str | None:
        return "g" if self.groups > 1 else None

    def __str__(self) -> str:
        rows = f"{self.rows / 1e6:g}M" if self.rows >= 1e6 else f"{self.rows:,}"
        return f"{rows} × {self.regressors}, {self.groups:,}" + (
            self.variant and f", {self.variant}"
        )

    def frame(self, seed: int = 0) -> pl.DataFrame:
        """Shuffled rows whose error variance grows with the first regressor."""
        random = np.random.default_rng(seed)
        group = np.arange(self.rows) % self.groups
        if self.variant == "skewed":  # Sizes fall as 1/rank, above 20 rows for each group.
            share = 1 / np.arange(1, self.groups + 1)
            rest = group[20 * self.groups :]
            rest[:] = random.choice(self.groups, len(rest), p=share / share.sum())
        group = np.sort(group) if self.variant == "sorted" else random.permutation(group)
        x = random.normal(size=(self.regressors, self.rows))
        y = 1 + x.sum(axis=0) + np.exp(x[0] / 3) * random.normal(size=self.rows)
        frame = pl.DataFrame({"g": group, "y": y, **dict(zip(self.x, x, strict=True))})
        if self.variant == "String keys":
            return frame.with_columns(
                g=pl.format("store {}", pl.col("g").cast(pl.String).str.zfill(7))
            )
        return frame


def median_time(job: Callable[[], object], repeats: int = 5, budget: float = 4.0) -> float:
    """Of several runs, or of fewer once they have taken `budget` seconds."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def uncompiled() -> AbstractContextManager:
    """As without the extra `fast`."""
    return mock.patch.dict(os.environ, POLARS_HET_COMPILE="never")


def run_parts(*parts: Callable[[], None]) -> None:
    """Those that the command line names, or all."""
    named = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or named:
        named[name]()


def machine(*packages: str) -> str:
    versions = ", ".join(f"{package} {version(package)}" for package in packages)
    python = f"Python {platform.python_version()}"
    return f"{platform.machine()}, {os.cpu_count()} cores, {python}, {versions}"


def line(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(title: str, *cells: str) -> None:
    print(f"\n{title}\n")
    line(*cells)
    line(*["---"] * len(cells))
