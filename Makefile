# Each target makes .venv if need be, and installs what it needs there.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo quick test test-rest laws coverage lint docs bench test-spark test-dbt

demo: .venv/.has-test
	$(BIN)/python examples/demo.py
	$(BIN)/python examples/demo_sql.py

# Eager Polars against R's answers, and a case or two of each test of the Python layers.
QUICK := polars_het $(addprefix tests/,conformance covariance inference model namespace pooling)
quick: .venv/.has-test
	$(PYTEST) $(QUICK) --every 6 --least 1 -k "not (sql or compiled or dense or shares or expressions)"

# Every test, on a sample of its cases. `test-rest` runs the other cases.
SAMPLE := --every 10 --least 1
test: .venv/.has-test
	$(PYTEST) $(SAMPLE)

test-rest: .venv/.has-test
	$(PYTEST) $(SAMPLE) --rest

# Simulates every interval and test, and writes the table of docs/coverage.md.
coverage: .venv/.has-test
	$(BIN)/python -m tests.coverage.page

# CASES more cases of the laws, drawn at random from SEED: on Polars, and a tenth as many in SQL.
CASES ?= 3000
SEED ?= 1
laws: .venv/.has-test
	HET_LAWS=$(CASES):$(SEED) $(PYTEST) tests/laws/test_on_polars.py
	HET_LAWS=$$(($(CASES) / 10)):$(SEED) $(PYTEST) tests/laws/test_in_sql.py

lint: .venv/.has-test .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict polars_het
	$(BIN)/lint-imports --no-cache

docs: .venv/.has-docs
	$(BIN)/mkdocs build

bench: .venv/.has-bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.reading
	$(BIN)/python -m benchmarks.memory
	$(BIN)/python -m benchmarks.sql
	$(BIN)/python -m benchmarks.storage
	$(BIN)/python -m benchmarks.nightly
	$(BIN)/python -m benchmarks.panels
	$(BIN)/python -m benchmarks.windows
	$(BIN)/python -m benchmarks.decisions
	$(BIN)/python -m benchmarks.models
	$(BIN)/python -m benchmarks.spread
	$(BIN)/python -m benchmarks.answers
	$(BIN)/python -m benchmarks.edges
	$(BIN)/python -m benchmarks.scaling

# With EVERY=4, the conformance tests run on a quarter of their cases.
EVERY ?= 1
test-spark: .venv/.has-test
	@"$${JAVA_HOME:+$$JAVA_HOME/bin/}java" -version 2>&1 | grep -Eq 'version "(1[7-9]|[2-9][0-9])' || \
		{ echo "Spark needs Java 17 or later, and none was found. Install it (on Debian: apt install openjdk-17-jre-headless), or set JAVA_HOME."; exit 1; }
	@$(MAKE) --no-print-directory .venv/.has-spark
	HET_SPARK=1 $(BIN)/python -m pytest -q tests/spark tests/conformance --every $(EVERY) --least 12

# The dbt example, in a copy. dbt has an environment of its own, as it pins many packages.
test-dbt: .venv/.has-test
	$(PYTHON) -m venv .venv/dbt
	.venv/dbt/bin/python -m pip install --quiet --disable-pip-version-check dbt-duckdb "dbt-core<1.11"
	rm -rf .venv/dbt/shop && cp -r examples/dbt .venv/dbt/shop
	$(BIN)/python -m polars_het.sql | $(BIN)/duckdb -bail .venv/dbt/shop/shop.duckdb
	cd .venv/dbt/shop && ../bin/dbt build

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
