"""A pipeline whose reader stops early."""

import threading

import polars as pl
import pytest

from polars_het.common.parallel import pipeline


@pytest.mark.skipif(pl.thread_pool_size() < 2, reason="one thread needs no pipeline")
def test_an_abandoned_pipeline_waits_for_none_of_its_threads():
    release, finished = threading.Event(), []

    def job(number):
        if number:
            release.wait(30)
            finished.append(number)

    results = pipeline(job, range(9), 2)
    next(results)
    results.close()
    assert not finished
    release.set()
