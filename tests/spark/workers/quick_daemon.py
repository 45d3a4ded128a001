"""Spark's daemon of Python workers, whose collection after each task visits only new objects.

Otherwise that takes nine tenths of a worker's time in these tests, whose tasks are tiny.
"""

import gc

from pyspark import daemon

_collect = gc.collect


def _collect_and_freeze():
    _collect()
    gc.freeze()


if __name__ == "__main__":
    gc.collect = _collect_and_freeze
    daemon.manager()
