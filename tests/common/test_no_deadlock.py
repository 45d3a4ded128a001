"""Nothing waits for ever when Polars calls us from its own threads."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

PATIENCE = 240  # seconds, for what takes a few


@pytest.mark.parametrize(
    ("threads", "setting"),
    [
        (1, {}),
        (2, {}),
        (3, {"POLARS_HET_COMPILE": "always"}),
        (2, {"POLARS_HET_COMPILE": "never", "POLARS_ENGINE_AFFINITY": "streaming"}),
        (8, {}),
    ],
    ids=str,
)
def test_calls_inside_polars_finish(threads, setting):
    run = subprocess.run(
        [sys.executable, Path(__file__).with_name("nested_calls.py"), str(PATIENCE)],
        env=os.environ | setting | {"POLARS_MAX_THREADS": str(threads)},
        capture_output=True,
        text=True,
        timeout=PATIENCE + 60,
    )
    assert run.stdout.endswith("done\n"), f"{run.stdout[-200:]}\n{run.stderr}"


def test_only_one_module_runs_queries():
    """A source's own `collect` takes a model, and Spark's workers are processes."""

    def runs_a_query(node):
        method = getattr(getattr(node, "func", None), "attr", "")
        return method in ("collect_batches", "collect_all") or (
            method == "collect" and not node.args
        )

    package = ROOT / "polars_het"
    found = {
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        if "spark" not in path.parts
        and any(map(runs_a_query, ast.walk(ast.parse(path.read_bytes()))))
    }
    assert found == {"common/queries.py", "command/models.py"}  # which calls the verb `collect`
