"""Peak memory and time of jobs that stream from Parquet, each in a process of its own.

python -m benchmarks.memory
"""

import os
import re
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

import polars_het
from benchmarks.harness import Shape, header, line, machine, uncompiled

ROOT, FIRST_RELEASE = Path(__file__).parents[1], "9773c8b"
FILE = Shape(4_000_000, 5, 1_000)
FLOORS = {
    "relation": "`robust_se` on a DuckDB table, with `memory_limit` 200MB",
    "csv": "`robust_se` on CSV",
    "stream": "`robust_se` on a stream that can be read once",
    "sum": "A bare scan: Polars' grouped sum",
    "copy": "A bare copy with six more columns",
}
MANY = Shape(10_000_000, 3, 1_000_000)


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would count the parent's peak too.
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def run_job(verb: str, *files: str) -> None:
    start = time.perf_counter()
    scan = pl.scan_parquet(list(files))
    model = {"y": "y", "x": pl.selectors.starts_with("x"), "by": "g"}
    result = Path(files[0]).with_name("result.parquet")
    if verb == "sum":
        scan.group_by("g").sum().sink_parquet(result)
    elif verb == "copy":
        scan.with_columns(**{f"new{i}": pl.col("y") / (i + 3) for i in range(6)}).sink_parquet(
            result
        )
    elif verb == "relation":
        import duckdb

        rows = duckdb.connect(files[0], config={"memory_limit": "200MB"}).table("t")
        polars_het.on(rows).robust_se(**model).write_parquet(result)
    elif verb == "csv":
        rows = pl.scan_csv([Path(files[0]).with_suffix(".csv")] * len(files))
        rows.het.robust_se(**model).sink_parquet(result)
    elif verb == "stream":
        import pyarrow as pa
        from pyarrow.parquet import ParquetFile

        batches = (batch for file in files for batch in ParquetFile(file).iter_batches())
        reader = pa.RecordBatchReader.from_batches(ParquetFile(files[0]).schema_arrow, batches)
        polars_het.on(reader).robust_se(**model).write_parquet(result)
    elif verb == "augment":
        scan.het.ols(**model).het.augment().sink_parquet(result)
    else:
        getattr(scan.het, verb)(**model).sink_parquet(result)
    print(time.perf_counter() - start, peak_megabytes())
    if verb not in ("sum", "copy", "augment", "relation"):
        table = (
            pl.scan_parquet(result).group_by("g").agg(pl.col("n_obs", "status").first()).collect()
        )
        assert table["n_obs"].sum() == scan.select(pl.len()).collect().item()
        assert (table["status"] == "ok").all()


def measure(verb: str, files: list[Path], code: Path | None = None) -> tuple[float, float]:
    """The medians of three runs. `code` is a folder with another release of the package."""
    command = [sys.executable, "-P", "-m", "benchmarks.memory", verb, *map(str, files)]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, filter(None, [code, ROOT])))}
    runs = [subprocess.check_output(command, env=env).split() for _ in range(3)]
    seconds, megabytes = (statistics.median(map(float, each)) for each in zip(*runs, strict=True))
    return seconds, megabytes


def first_release(folder: Path) -> Path | None:
    """None outside a clone."""
    command = ["git", "-C", str(ROOT), "archive", FIRST_RELEASE, "polars_het"]
    if (archive := subprocess.run(command, capture_output=True)).returncode:
        return None
    subprocess.run(["tar", "-x", "-C", str(folder)], input=archive.stdout, check=True)
    return folder


def in_duckdb(files: list[Path]) -> list[Path]:
    import duckdb

    with duckdb.connect(path := files[0].with_name(f"{len(files)}.duckdb")) as connection:
        connection.read_parquet(list(map(str, files))).create("t")
    return [path]


def main(folder: Path) -> None:
    print(machine("polars", "numpy"))
    files = [folder / f"part{seed}.parquet" for seed in range(10)]
    for seed, file in enumerate(files):
        FILE.frame(seed).write_parquet(file)
    FILE.frame().write_csv(files[0].with_suffix(".csv"))
    columns = "4M rows: MB", "40M rows: MB", "ratio", "4M rows: s", "40M rows: s", "ratio"
    header("5 regressors and 1,000 groups, from Parquet to Parquet", "job", *columns)
    for verb in ("robust_se", "fgls", "augment", "relation", "csv", "stream", "sum", "copy"):
        source = in_duckdb if verb == "relation" else list
        (short, low), (long, high) = measure(verb, source(files[:1])), measure(verb, source(files))
        label = FLOORS.get(verb, f"`{verb}`")
        line(
            label,
            f"{low:.0f}",
            f"{high:.0f}",
            f"{high / low:.2f}",
            f"{short:.1f}",
            f"{long:.1f}",
            f"{long / short:.1f}",
        )
    with uncompiled():
        releases = {"without `fast`": ROOT, "in the first release": first_release(folder)}
        for label, code in releases.items():
            if code is not None:
                seconds, megabytes = measure("robust_se", files, code)
                line(f"`robust_se` {label}", "", f"{megabytes:.0f}", "", "", f"{seconds:.1f}", "")
    MANY.frame().write_parquet(files[0])
    seconds, megabytes = measure("robust_se", files[:1])
    print(f"\n`robust_se` on {MANY} groups: {seconds:.1f} s, {megabytes:.0f} MB")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run_job(*sys.argv[1:])
    else:
        with TemporaryDirectory() as temporary:
            main(Path(temporary))
