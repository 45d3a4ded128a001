"""Real PostgreSQL and SQLite as the source."""

import logging
import socket
import sqlite3
import threading
import traceback
from contextlib import closing, contextmanager, suppress
from datetime import UTC, date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from adbc_driver_postgresql import dbapi as postgres_driver
from adbc_driver_sqlite import dbapi as sqlite_driver
from polars.testing import assert_frame_equal

import polars_het as het
from polars_het.sources.databases.connections import Connector
from tests.support.databases import Postgres, SQLite, postgres_cluster

ODD = 'sales"; DROP TABLE x; --'
PRICE = 'Unit "price", €'


def sales(n=600):
    random = np.random.default_rng(0)
    price, start = random.integers(100, 900, n) / 100, datetime(2024, 3, 29, tzinfo=UTC)
    rows = pl.DataFrame(
        {
            "select": random.choice(["a", "B", "o'c"], n),
            PRICE: price,
            "units": 20 - price + price * random.normal(size=n),
            "day": [date(2024, 1, 1) + timedelta(int(i)) for i in random.integers(0, 40, n)],
            "at": [start + timedelta(minutes=17 * i) for i in range(n)],
            "shop": random.integers(0, 30, n),
        }
    )
    hole = pl.int_range(pl.len())
    return rows.with_columns(
        pl.when(hole % 31 > 0).then("select"), pl.when(hole % 23 > 0).then("units")
    )


ROWS = sales()


@pytest.fixture(scope="module")
def cluster():
    with postgres_cluster() as uri:
        server = Postgres(uri)
        server.put(ODD, ROWS.cast({PRICE: pl.Decimal(8, 2)}))
        yield uri, server
        server.connection.close()


def script(server, text):
    with server.connection.cursor() as cursor:
        cursor.executescript(text)


@pytest.fixture
def sqlite(tmp_path):
    server = SQLite(path := tmp_path / "a shop #1.db")
    server.put(ODD, ROWS)
    yield f"sqlite:///{path}", server.connection
    server.connection.close()


@pytest.fixture(params=["postgres", "sqlite", "postgres connection", "sqlite connection"])
def database(request):
    uri = request.getfixturevalue("cluster" if "postgres" in request.param else "sqlite")[0]
    if "connection" not in request.param:
        yield uri
        return
    driver = postgres_driver if "postgres" in request.param else sqlite_driver
    with driver.connect(uri.removeprefix("sqlite:///")) as connection:
        yield connection


CALLS = {
    "robust": lambda on: on.robust_se("units", PRICE, by="select"),
    "chained": lambda on: on.ols("units", PRICE, by="select").het.robust_se(
        cov=het.Cluster("shop")
    ),
    "iterated": lambda on: on.fgls("units", PRICE, by="select", method="ml").het.glance(),
    "absorbed": lambda on: on.ols("units", [PRICE, "at"], absorb="shop"),
    "decayed": lambda on: on.ols("units", PRICE, weights=het.Decay("at", "2d")),
    "windows": lambda on: on.ols("units", PRICE, by=het.Window("day", "20d", every="1w")),
    "augmented": lambda on: on.ols("units", PRICE).het.augment(),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("memory", ["256MB", "0"])
def test_a_table_gives_the_fit_of_its_rows(database, name, memory, monkeypatch):
    monkeypatch.setenv("POLARS_HET_MEMORY", memory)
    assert_frame_equal(CALLS[name](het.on(database, table=ODD)), CALLS[name](ROWS.het))


def test_a_query_may_end_in_a_comment_or_a_semicolon(database):
    name = '"' + ODD.replace('"', '""') + '"'
    for end in (" -- the first shops", " ;\n", "; -- done"):
        found = het.on(database, query=f"SELECT * FROM {name} WHERE shop < 9{end}").ols("units")
        assert_frame_equal(found, ROWS.filter(pl.col("shop") < 9).het.ols("units"))
    empty = het.on(database, query=f"SELECT * FROM {name} WHERE shop < 0").ols("units ~ shop")
    assert set(empty["status"]) == {"too_few_rows"}


def test_a_fit_fetches_its_columns_once_and_keeps_that_snapshot(sqlite, monkeypatch):
    (uri, connection), queries, batches = sqlite, [], Connector.batches
    source = het.on(uri, table=ODD)
    monkeypatch.setattr(Connector, "batches", lambda c, q: queries.append(q) or batches(c, q))
    fit = source.fgls("units", PRICE, by="select", method="iterated")
    connection.execute('DELETE FROM "sales""; DROP TABLE x; --" WHERE shop < 5')
    expected = ROWS.het.fgls("units", PRICE, by="select", method="iterated")
    assert_frame_equal(fit.het.bp(), expected.het.bp())
    assert len(queries) == 1 and "shop" not in queries[0]
    with pytest.raises(ValueError, match="changed"):
        fit.het.augment()
    assert source.ols("units")["n_obs"][0] < expected.het.glance()["n_obs"].sum()


def test_the_types_of_postgresql(cluster):
    uri, server = cluster
    script(
        server,
        """CREATE SCHEMA "Odd"; CREATE TYPE mood AS ENUM ('sad', 'glad');
        CREATE DOMAIN cash AS money;
        CREATE TABLE "Odd".typed AS SELECT i * 1.5 AS y, (i * 2.25)::cash AS paid,
            (i || ' minutes')::interval AS took, 'ab'::char(4) AS code, 'glad'::mood AS mood,
            md5('1')::uuid AS id, CASE WHEN i = 3 THEN 'NaN' ELSE i::numeric END AS holed,
            (10000000000000000000 + i % 2)::numeric AS vague, 'infinity'::date AS until
        FROM generate_series(1, 9) AS i""",
    )
    source = het.on(uri, table="Odd.typed")
    slopes = [source.ols("y", x)["estimate"][1] for x in ("paid", "took", "holed")]
    assert slopes == pytest.approx([1.5 / 2.25, 1.5 / 60, 1.5])
    keys = source.ols("y", by=["code", "mood", "id"]).row(0)[:3]
    assert keys == ("ab", "glad", "c4ca4238-a0b9-2382-0dcc-509a6f75849b")
    with pytest.raises(ValueError, match="more digits than a float"):
        source.ols("y", by="vague")
    with pytest.raises(ValueError, match="infinite time"):
        source.ols("y", by="until")


def test_a_long_whole_numeric_is_exact_or_raises(cluster):
    query = "SELECT (1e19 + i % 2)::numeric(20) AS id, i AS y FROM generate_series(1, 9) AS i"
    try:
        found = het.on(cluster[0], query=query).ols("y", by="id")["id"].to_list()
    except ValueError as error:  # An older driver does not tell the scale.
        assert "more digits than a float" in str(error)
    else:
        assert found == [10**19, 10**19 + 1]


def test_the_types_of_sqlite(sqlite):
    uri, connection = sqlite
    connection.executescript(
        """CREATE TABLE "a.b"(y NUMERIC, late REAL, dirty REAL, early REAL, id, at DATETIME);
        WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < 70000)
        INSERT INTO "a.b" SELECT i + 0.5 * (i > 69000), CASE WHEN i > 69000 THEN i END,
            CASE WHEN i = 69999 THEN '' ELSE i END, CASE WHEN i = 2 THEN 'n/a' ELSE i END,
            9007199254740992 + i % 2,
            '2024-01-01T10:00' || CASE i % 2 WHEN 0 THEN 'Z' ELSE '+02:00' END
        FROM s"""
    )
    source = het.on(uri, table="a.b")
    assert source.ols("y ~ late")["estimate"].to_list() == pytest.approx([0.5, 1])
    assert source.ols("y", by="id")["n_obs"].to_list() == [35000, 35000]
    assert source.ols("y", by="at")["at"].dt.hour().to_list() == [8, 10]
    connection.executescript(
        "CREATE TABLE b(id, day TEXT); INSERT INTO b VALUES (1.5, '2024-01-01'), (1 << 60, NULL)"
    )
    assert het.on(uri, table="b").ols("day")["estimate"].item() == 19723
    with pytest.raises(ValueError, match="more digits than a float"):
        het.on(uri, table="b").ols("day", by="id")
    for name in ("dirty", "early"):
        with pytest.raises(ValueError, match=f"'{name}' should be Float64.*nullif"):
            source.ols("y", name)


def test_a_user_who_may_only_read_can_fit(cluster):
    uri, server = cluster
    script(
        server,
        """CREATE ROLE reader LOGIN; REVOKE ALL ON DATABASE postgres FROM PUBLIC;
        GRANT CONNECT ON DATABASE postgres TO reader; CREATE TABLE secret(y real);
        ALTER ROLE reader SET default_transaction_read_only = on;
        GRANT SELECT ON "sales""; DROP TABLE x; --" TO reader""",
    )
    uri = uri.replace("het@", "reader@")
    assert_frame_equal(CALLS["robust"](het.on(uri, table=ODD)), CALLS["robust"](ROWS.het))
    with pytest.raises(ValueError, match="permission denied"):
        het.on(uri, table="secret")


@contextmanager
def cut_after(uri, folder, size):
    """A relay to the server that drops each connection after so many bytes."""
    target = f"{uri.partition('host=')[2]}/.s.PGSQL.5432"

    def relay(source, sink, most):
        with suppress(OSError):
            while most > 0 and (data := source.recv(min(most, 2**16))):
                sink.sendall(data)
                most -= len(data)
            sink.shutdown(socket.SHUT_RDWR)

    def serve(listener):
        with suppress(OSError):
            while True:
                client, server = listener.accept()[0], socket.socket(socket.AF_UNIX)
                server.connect(target)
                for ends in ((client, server, 2**40), (server, client, size)):
                    threading.Thread(target=relay, args=ends, daemon=True).start()

    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"{folder}/.s.PGSQL.5432")
        listener.listen()
        threading.Thread(target=serve, args=[listener], daemon=True).start()
        yield f"postgresql://het@/postgres?host={folder}"


@pytest.mark.parametrize("by", [None, het.Window("i", every=10**6)], ids=["plain", "windows"])
@pytest.mark.parametrize("how", ["killed", "cut"])
def test_a_connection_that_drops_midway_gives_no_fit(cluster, how, by, tmp_path_factory):
    value = "CASE WHEN i = 1200000 THEN pg_terminate_backend(pg_backend_pid())::int ELSE i END"
    query = f"SELECT {value if how == 'killed' else 'i'}::float8 AS y, i::bigint FROM "
    query += "(SELECT generate_series(1, 1500000) AS i) AS s"
    with cut_after(cluster[0], tmp_path_factory.mktemp("s"), 35 * 10**6) as relay:
        source = het.on(cluster[0] if how == "killed" else relay, query=query)
        with pytest.raises(
            (ConnectionError, pl.exceptions.ComputeError), match="nothing was fitted"
        ):
            source.ols("y ~ i", by=by)


@pytest.mark.parametrize(
    "uri",
    [
        "postgresql://me:hunter2@/db?host=FOLDER",
        "postgresql://me:hunter2%zz@/db?host=FOLDER",
        "postgresql://me:hunter2@[/db?host=FOLDER",
        "postgresql://me:a@hunter2@/db?host=FOLDER&nonsense=1",
        "postgresql://me@/db?host=FOLDER&password=hunter2=",
        "postgresql://me@/db?host=FOLDER&password=a&hunter2",
        "mysql://me:hunter2@/db",
        "host=FOLDER password=hunter2",
    ],
)
def test_a_password_is_in_no_message_or_log(uri, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    with pytest.raises((ConnectionError, TypeError)) as caught:
        het.on(uri.replace("FOLDER", str(tmp_path)), table="t")
    assert caught.value.__context__ is None
    assert "hunter2" not in "".join(traceback.format_exception(caught.value)) + caplog.text


def test_bad_calls(sqlite, tmp_path):
    with pytest.raises(TypeError, match="either `table` or `query`"):
        het.on(sqlite[0])
    with pytest.raises(ValueError, match="no such table"):
        het.on(sqlite[0], table="nope")
    with pytest.raises(FileNotFoundError):
        het.on(f"sqlite:///{tmp_path}/none.db", table="t")
    assert not (tmp_path / "none.db").exists()


def test_an_impossible_date_in_sqlite_is_named(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "a.db")) as connection:
        connection.executescript(
            "CREATE TABLE t (day TEXT, y REAL);"
            "INSERT INTO t VALUES ('2024-01-31', 1), ('2024-02-31', 2)"
        )
    with pytest.raises(ValueError, match="'day' has '2024-02-31' among its dates"):
        het.on(path, table="t").ols("y ~ 1", by="day")
