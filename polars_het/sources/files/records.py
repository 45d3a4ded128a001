"""The rows of a JSON file: an object on each line, or one array of them."""

import io
import json

import polars as pl

from polars_het.sources.files.delimited import Opener, encoding_of
from polars_het.sources.files.options import FileError, Options


def frame_of(opened: Opener, name: str, options: Options) -> pl.DataFrame:
    with io.TextIOWrapper(opened(), options.encoding or encoding_of(opened, name)) as file:
        if not (text := file.read().rstrip()):
            raise FileError(f"{name} is empty")
    is_array = text.lstrip().startswith("[")
    read = pl.read_json if is_array else pl.read_ndjson
    try:
        return read(io.BytesIO(text.encode()), infer_schema_length=None)
    except (pl.exceptions.PolarsError, ValueError):  # Python writes NaN, which JSON does not have.
        lines = [text] if is_array else text.split("\n")
        mended = "\n".join(_mended(line, i, name) for i, line in enumerate(lines) if line.strip())
    try:
        return read(io.BytesIO(mended.encode()), infer_schema_length=None)
    except (pl.exceptions.PolarsError, ValueError) as error:
        raise FileError(f"{name} is not a table of JSON objects: {error}") from None


def _mended(line: str, before: int, name: str) -> str:
    try:
        return json.dumps(json.loads(line, parse_constant=str))
    except json.JSONDecodeError as error:
        where = f"line {before + error.lineno}, column {error.colno}"
        raise FileError(f"{name} is not JSON at {where}: {error.msg}") from None
