"""Batches in a temporary Arrow file. It has no name, so nothing can leave it behind."""

import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from typing import IO

from polars_het.sources.reading.budget import SETTING


class Spill:
    def __init__(self, batches: Iterable[bytes]) -> None:
        self._lock, self._sizes = threading.Lock(), list[int]()
        self._file: IO[bytes] | None = None
        try:
            for batch in batches:
                self._append(batch)
        except BaseException:  # A traceback would keep the space taken.
            if self._file is not None:
                self._file.close()
            raise

    def _append(self, batch: bytes) -> None:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="polars_het", buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            rest = memoryview(batch)
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            raise OSError(
                error.errno,
                f"the model's columns are too large to hold, and writing them to a temporary file "
                f"in {tempfile.tempdir or 'TMPDIR'!r} failed after {self.size / 1e6:,.0f} MB: "
                f"{error.strerror or error}. Free some space, point TMPDIR elsewhere, raise "
                f"{SETTING}, or keep the rows in Parquet",
            ) from None
        self._sizes.append(len(batch))

    @property
    def size(self) -> int:
        return sum(self._sizes)

    def __iter__(self) -> Iterator[bytes]:
        start = 0
        for size in self._sizes:
            assert self._file is not None
            with self._lock:
                self._file.seek(start)
                batch = self._file.read(size)
                while len(batch) < size and (more := self._file.read(size - len(batch))):
                    batch += more
            yield batch
            start += size
