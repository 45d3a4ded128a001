"""A graph as the text of a query, in which a value that is read twice is computed once."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from polars_het.model.variables import PREFIX
from polars_het.scoring.dialects import Dialect
from polars_het.scoring.nodes import Lookup, Node
from polars_het.scoring.values import as_lists, as_rows

_ROWS = f"{PREFIX}rows"
_ROWS_PER_INSERT = 5_000
_LONGEST_COPY = 10**6  # letters of an expression in which nothing has a name


class Writer:
    """`tag` is in each name of its own, so that a query cannot read another fit's tables."""

    def __init__(self, dialect: Dialect, outputs: Mapping[str, Node], tag: str, flat: bool) -> None:
        self._dialect, self._prefix, self._flat = dialect, f"{PREFIX}{tag}_", flat
        self._tables: dict[Lookup, dict[str, pl.Series]] = {}
        self._joins: dict[Lookup, str] = {}
        self._names: list[str] = []
        self._columns: dict[str, str] = {}
        self._same: dict[int, Node] = {}
        self._distinct: dict[object, Node] = {}
        self._uses = Counter[int]()
        self._outputs = {name: self._interned(each) for name, each in outputs.items()}
        self._uses.update(map(id, self._outputs.values()))
        self._written: dict[int, tuple[str, int]] = {}
        self._layers: list[list[str]] = []

    def _interned(self, node: Node) -> Node:
        """The first node that is the same, whose operands are counted."""
        if id(node) not in self._same:
            args = tuple(map(self._interned, node.args))
            leaf = node.value.tobytes() if node.op == "stored" else None if args else node.value
            key = node.op, repr(leaf), None if args else node.table, *map(id, args)
            if key not in self._distinct:
                self._distinct[key] = Node(node.op, args, node.value, node.table)
                for i, arg in enumerate(args):
                    self._uses[id(arg)] += self._dialect.template(node.op).count(f"{{{i}}}")
            self._same[id(node)] = self._distinct[key]
        return self._same[id(node)]

    def _name(self) -> str:
        self._names.append(f"{self._prefix}{len(self._names)}")
        return self._names[-1]

    def _leaf(self, node: Node) -> str:
        dialect = self._dialect
        if node.op == "literal":
            return dialect.constant(node.value)
        if node.op == "column":
            folded = node.value if dialect.name == "postgres" else node.value.lower()
            if (other := self._columns.setdefault(folded, node.value)) != node.value:
                raise ValueError(f"{dialect.name} cannot tell {other!r} from {node.value!r}")
            return f"{_ROWS}.{dialect.quoted(node.value)}"
        if node.table is None:
            return dialect.applied(node.op)
        self._join(node.table)
        values = node.value if node.value.dtype != np.uint32 else node.value.astype(np.int64)
        return self._stored(node.table, pl.Series(values, nan_to_null=True))

    def _stored(self, table: Lookup, values: pl.Series) -> str:
        for name, known in self._tables[table].items():
            if known.equals(values, check_dtypes=True):
                return name
        self._tables[table][name := self._name()] = values
        return name

    def _inline(self, node: Node) -> str:
        if not node.args:
            return self._leaf(node)
        return _short(self._dialect.applied(node.op, *map(self._inline, node.args)))

    def _join(self, table: Lookup) -> None:
        if table in self._tables:
            return
        self._tables[table], conditions = {}, []
        for own, values in table.on:
            conditions.append(f"{self._inline(own)} = {self._stored(table, values)}")
        if table.span is not None:
            time = self._inline(table.span[0])
            start, stop = (self._stored(table, each) for each in table.span[1:])
            conditions += [f"{time} > {start}", f"({time} <= {stop} OR {stop} IS NULL)"]
        self._joins[table] = " AND ".join(conditions)

    def _text(self, node: Node) -> tuple[str, int]:
        """Its text, and how many layers come before that."""
        if id(node) not in self._written:
            if not node.args:
                found = self._leaf(node), 0
            else:
                texts, depths = zip(*map(self._text, node.args), strict=True)
                found = _short(self._dialect.applied(node.op, *texts)), max(depths)
                if self._uses[id(node)] > 1 and not self._flat:
                    self._layers += [[] for _ in range(found[1] + 1 - len(self._layers))]
                    self._layers[found[1]].append(f"{found[0]} AS {(name := self._name())}")
                    found = name, found[1] + 1
            self._written[id(node)] = found
        return self._written[id(node)]

    def _steps(self, first: str | None) -> tuple[list[str], str | None]:
        """The layers as common table expressions, and the name of the last."""
        steps, last, alias = [], first, f" AS {_ROWS}" if first else ""
        for i, layer in enumerate(self._layers):
            values = ",\n    ".join(["*", *layer] if last else layer)
            source = f"\n  FROM {last}{alias}" if last else ""
            last = f"{PREFIX}step{i + 1}"
            steps.append(f"{last} AS (\n  SELECT {values}{source}{self._dialect.fence}\n)")
        return steps, last

    def _results(self) -> Iterator[str]:
        for name, output in self._outputs.items():
            text, dialect = self._text(output)[0], self._dialect
            if output.op == "literal":
                text = f"CAST({text} AS {dialect.double})"
            if dialect.excludes is None:  # Its layers are a subquery of their own.
                steps, last = self._steps(None)
                text = f"(WITH {', '.join(steps)}\nSELECT {text} FROM {last})" if steps else text
                self._layers, self._written = [], {}
            yield f"{text} AS {dialect.quoted(name)}"

    def statements(self, source: Sequence[str], table: Sequence[str] | None) -> list[str]:
        """The query, after those that make its tables if they have a name."""
        dialect, results = self._dialect, ",\n  ".join(self._results())
        before, common, rows = list[str](), list[str](), f"{self._path(source)} AS {_ROWS}"
        for i, (lookup, condition) in enumerate(self._joins.items()):
            columns, name = self._tables[lookup], f"{PREFIX}numbers{i + 1}"
            if table is None:
                values, head = self._inline_table(columns), f"{name} ({', '.join(columns)})"
                common += [] if self._flat else [f"{head} AS {values}"]
                name = f"{values} AS {head}" if self._flat else name
            else:
                parts = [*table[:-1], table[-1] + f"_{i + 1}" * (i > 0)]
                if parts[-1].lower() == source[-1].lower():
                    raise ValueError(f"`table` would replace the source, {source[-1]!r}")
                self._names.append(mark := f"{PREFIX}table{i + 1}")
                before += self._script(parts, mark, columns)
                name = self._path(parts)
            rows += f"\nLEFT JOIN {name} ON {condition}"
        kept = f"{_ROWS}.*"
        if self._layers:
            steps, last = self._steps(first := f"{PREFIX}step0")
            common += [f"{first} AS (\nSELECT * FROM {rows}\n)", *steps]
            kept, rows = f"* {dialect.excludes} ({', '.join(self._names)})", f"{last} AS {_ROWS}"
        head = "WITH " + ",\n".join(common) + "\n" if common else ""
        return [*before, f"{head}SELECT {kept},\n  {results}\nFROM {rows}"]

    def _inline_table(self, columns: Mapping[str, pl.Series]) -> str:
        if self._dialect.name == "duckdb" and not self._flat:
            return f"({as_lists(self._dialect, columns)}\n)"
        return "(VALUES\n  " + ",\n  ".join(as_rows(self._dialect, columns)) + "\n)"

    def _path(self, parts: Sequence[str]) -> str:
        return ".".join(map(self._dialect.quoted, parts))

    def _script(
        self, parts: Sequence[str], mark: str, columns: Mapping[str, pl.Series]
    ) -> Iterator[str]:
        """The second statement fails on a table that no such script has made."""
        dialect, name = self._dialect, self._path(parts)
        yield f"CREATE TABLE IF NOT EXISTS {name} ({mark} INTEGER)"
        yield f"INSERT INTO {name} ({mark}) SELECT 0 FROM (SELECT 0 AS n) AS {_ROWS} WHERE n = 1"
        yield f"DROP TABLE {name}"
        typed = (f"{own} {dialect.type_of(values.dtype)}" for own, values in columns.items())
        yield f"CREATE TABLE {name} ({', '.join(typed)}, {mark} INTEGER)"
        insert = f"INSERT INTO {name} ({', '.join(columns)})"
        if dialect.name == "duckdb" and not self._flat:
            yield f"{insert} {as_lists(dialect, columns)}"
            return
        rows = list(as_rows(dialect, columns))
        for i in range(0, len(rows), _ROWS_PER_INSERT):
            yield f"{insert} VALUES\n  " + ",\n  ".join(rows[i : i + _ROWS_PER_INSERT])
        if dialect.name == "postgres":
            yield f"ANALYZE {name}"


def _short(text: str) -> str:
    if len(text) > _LONGEST_COPY:
        raise OverflowError("the model is too deeply nested to be written as one expression")
    return text
