"""These tests need Java, so they run only under `make test-spark`."""

import os

collect_ignore_glob = [] if os.environ.get("HET_SPARK") == "1" else ["test_*.py"]
collect_ignore = ["workers"]  # Spark runs these; they hold no tests, and need it installed.
