"""The commands' arguments and help. What they do is loaded only when one runs."""

from importlib import import_module
from typing import Any

import click

from polars_het.command import flags
from polars_het.command.failures import reporting

_ESTIMATORS = "ols wls robust_se fgls gls quantile poisson logit tweedie iv"
_COVARIANCES = "classical HC0 HC1 HC2 HC3 HC4 HC4m HC5 CR0 CR1 CR2 CR3 newey-west driscoll-kraay"
_TESTS = "bp white goldfeld_quandt brown_forsythe koenker_bassett durbin_watson stability diagnose"
_SOURCE = """SOURCE is a CSV, xlsx, Parquet, Arrow or NDJSON file, a folder or a quoted pattern of
them, - for CSV on standard input, or a database: postgresql://user@host/name or sqlite:///file.db.
The options from --separator on are needed only where a message asks for them."""


class _Names(click.Choice[str]):
    """In any letter case, and with - or _."""

    def __init__(self, names: str) -> None:
        super().__init__(names.split())

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        known = {name.lower().replace("-", "_"): name for name in self.choices}
        return super().convert(known.get(str(value).lower().replace("-", "_"), value), param, ctx)


def _run(module: str, name: str, given: dict[str, Any]) -> None:
    getattr(import_module(f"polars_het.command.{module}"), name)(given)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="polars-het", message="het %(version)s")
def het() -> None:
    """A regression for each store, sensor or state, when the variance is not constant.

    \b
      het fit 'units ~ price + promo' sales.csv --by store --store model.parquet
      het score model.parquet tomorrow.csv --interval prediction -o forecast.xlsx

    A terminal gets a table, a pipe gets CSV, and -o writes a file. A group that cannot be fitted
    gets a status, and the counts of those go to standard error.

    The exit code is 0, or 1 for bad data, 2 for a bad call, 3 with --strict if a group is not ok,
    and 4 with --alert if something is listed.
    """


@het.command(epilog=_SOURCE)
@flags.model
@click.option("--estimator", type=_Names(_ESTIMATORS), default="ols", show_default=True)
@click.option(
    "--cov",
    type=_Names(_COVARIANCES),
    help="The standard errors. By default HC3 for least squares, CR1 with --cluster, and otherwise "
    "the estimator's own.",
)
@flags.cluster
@flags.level
@flags.store
@click.option(
    "--calibrate", is_flag=True, help="Make the stored prediction intervals follow the errors seen."
)
@flags.column("--frequency", "The number of equal rows that each row stands for.")
@flags.column("--time", "The time, for --half-life, newey-west and driscoll-kraay.")
@flags.half_life
@click.option("--q", type=flags.SHARE, multiple=True, help="For quantile: such as 0.9.")
@click.option("--power", type=float, help="For tweedie: that of the mean in the variance.")
@flags.column("--offset", "For poisson, logit and tweedie: added to the index.")
@flags.column("--z", "For fgls: what the variance depends on.", multiple=True)
@click.option("--variance", metavar="FORM", help="For fgls: exp, linear, sd or mean.")
@click.option("--method", metavar="NAME", help="For fgls: two_step, iterated or ml. For iv: gmm.")
@flags.column("--ar1", "For gls: the time over which the errors are AR(1).")
@flags.column("--random-effects", "For gls: the unit that has a random effect.")
@flags.output
@flags.source
def fit(**given: Any) -> None:
    """Fit a model to each group, and give its coefficients.

    FORMULA names the response and the regressors. Text becomes dummies, a name with spaces goes in
    `backticks`, and fixed effects follow a bar.

    \b
      het fit 'log(units) ~ log(price) + region' sales.csv --by product
      het fit 'units ~ price | store' sales.xlsx --estimator poisson --cluster store
      het fit 'delay ~ hour' sqlite:///air.db --table flights --estimator quantile --q 0.9
    """
    _run("models", "fit", given)


@het.command(epilog=_SOURCE)
@flags.model
@click.option("--test", type=_Names(_TESTS), default="bp", show_default=True)
@flags.column("--frequency", "The number of equal rows that each row stands for.")
@flags.column("--z", "For bp: what the variance may depend on.", multiple=True)
@flags.column("--order-by", "For goldfeld_quandt: what the variance may grow with.")
@flags.column("--split-by", "For brown_forsythe: what splits the rows.")
@click.option("--q", type=flags.SHARE, multiple=True, help="For koenker_bassett: the quantiles.")
@flags.column("--time", "For durbin_watson and stability: the rows' order.")
@flags.cluster
@flags.listing
@flags.output
@flags.source
def test(**given: Any) -> None:
    """Test whether each group's error variance is constant.

    A small p_value says that it is not. `diagnose` runs several tests, and names a remedy.

    \b
      het test 'units ~ price' sales.csv --by store --test white
      het test 'units ~ price' sales.csv --by store --test diagnose
    """
    _run("models", "test", given)


@het.command(epilog=_SOURCE)
@click.argument("model")
@click.argument("source")
@click.option(
    "--interval",
    type=click.Choice(["confidence", "prediction"]),
    help="Add the bounds for the mean, or for a new row.",
)
@flags.level
@click.option("--anomalies", is_flag=True, help="Say how unusual each row's response is.")
@click.option("--below", type=flags.SHARE, help="List only the anomalies with a smaller p_value.")
@flags.alert
@click.option("--prefix", default="", help="Put this before the new columns' names.")
@flags.output
@flags.source
def score(**given: Any) -> None:
    """Add a stored fit's predictions to some rows.

    MODEL is a file from --store. Prediction intervals and anomalies assume normal errors, unless
    it was calibrated.

    \b
      het score model.parquet tomorrow.csv --interval prediction --level 0.9
      het score model.parquet today.csv --anomalies --below 0.002
    """
    _run("models", "score", given)


@het.command(epilog=_SOURCE)
@flags.model
@click.option("--history", metavar="FOLDER", required=True, help="Where the days' sums are kept.")
@flags.column("--time", "The rows' date or time.", required=True)
@click.option("--keep", metavar="SPAN", help="Drop the days so long before the newest, as in 90d.")
@flags.half_life
@click.option("--drop", metavar="DAY", multiple=True, help="Remove this day, as in 2024-01-31.")
@click.option("--force", is_flag=True, help="Go on where a loss of rows looks like an accident.")
@click.option("--time-zone", metavar="ZONE", help="Where days begin, if the times have a zone.")
@click.option(
    "--cov", type=_Names("classical HC0 HC1 CR0 CR1"), help="By default HC1, or CR1 with --cluster."
)
@flags.cluster
@flags.level
@flags.store
@click.option(
    "--calibrate-on",
    metavar="FILES",
    help="Make the stored prediction intervals follow the errors of these rows.",
)
@flags.output
@flags.source
def update(**given: Any) -> None:
    """Add some days to a history, and fit all that it keeps by least squares.

    The history has sums for each day, and no rows. The days in SOURCE replace those that it has, so
    a run can be repeated. One that is killed changes all or nothing, and two at once take turns.

    \b
      het update 'units ~ price' today.csv --history sales --time day --by store \\
          --keep 90d --half-life 30d --cluster day --store model.parquet
    """
    _run("nightly", "update", given)


@het.command()
@click.option("--history", metavar="FOLDER", required=True, help="That of `het update`.")
@click.option("--term", metavar="NAME", multiple=True, help="Test only this coefficient.")
@flags.listing
@flags.output
def drift(**given: Any) -> None:
    """Test whether each group's coefficients have changed within a history, and when.

    The errors are clustered by day, so one stormy day is no change. It needs about a month.

    \b
      het drift --history sales --term price --alpha 0.05 --alert
    """
    _run("nightly", "drift", given)


@het.command()
@click.argument("model", required=False)
@click.option("--source", metavar="NAME", help="The table that the query scores.")
@click.option("--dialect", metavar="NAME", help="duckdb, the default, postgres, sqlite or spark.")
@click.option("--table", metavar="NAME", help="Put the fit's numbers in tables of this name first.")
@click.option("--prefix", help="Put this before the new column's name.")
@click.option("--temporary", is_flag=True, help="Make macros that end with the connection.")
def sql(**given: Any) -> None:
    """Print the DuckDB macros, or the query that scores a stored fit.

    \b
      het sql | duckdb my.db
      het sql model.parquet --source sales --dialect postgres
    """
    _run("models", "sql", given)


def main() -> None:
    with reporting():
        het.main(prog_name="het", standalone_mode=False)
