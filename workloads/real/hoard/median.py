"""Takes the median of as many MiB of numbers as its argument says, which DuckDB cannot spill."""

import sys

import duckdb  # type: ignore[import]

ROWS = int(sys.argv[1]) * 131072
duckdb.execute("SET enable_progress_bar = false")
duckdb.execute(f"CREATE TABLE sales AS SELECT range * 7919 % 1000003 AS cents FROM range({ROWS})")
print(duckdb.execute("SELECT count(*), median(cents) FROM sales").fetchall())
