"""The ways to run a chain of verbs. Each is imported when it is first used."""

from importlib import import_module


def _module(name):
    return import_module(f"{__name__}.{name}")


FOREIGN = ("pandas", "dataset", "relation")
ENGINES = {
    "eager": lambda: _module("frames").eager,
    "expressions": lambda: _module("frames").lazy("expressions"),
    "dense": lambda: _module("frames").lazy("dense"),
    "held": lambda: _module("frames").lazy(None, memory="1GB"),
    "spilled": lambda: _module("frames").spilled,
    "shares": lambda: _module("frames").in_shares,
    "compiled": lambda: _module("frames").compiled,
    **{kind: lambda kind=kind: _module("foreign").through(kind) for kind in FOREIGN},
    "sql": lambda: _module("sql").run,
    "spark_sums": lambda: _module("spark").sums,
    "spark_groups": lambda: _module("spark").groups,
}
