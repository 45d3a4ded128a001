import duckdb
import pytest

from polars_het.sql import install
from tests.support import REFERENCE


@pytest.fixture(scope="session")
def database():
    connection = duckdb.connect()
    install(connection)
    connection.execute("CREATE TABLE panel AS FROM read_csv(?)", [str(REFERENCE / "data.csv")])
    return connection


@pytest.fixture
def db(database):
    """A connection with the macros and the table `panel`. Temporary objects last for one test."""
    with database.cursor() as connection:
        yield connection
