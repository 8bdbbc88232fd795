"""Runs a file of statements in a DuckDB database in memory, and prints their results."""

import pathlib
import sys

import duckdb  # type: ignore[import]

# DuckDB would otherwise fit itself to the cgroup, and spill to files of its own.
database = duckdb.connect(config={"threads": 4, "memory_limit": "16GB"})
for statement in pathlib.Path(sys.argv[1]).read_text().split(";")[:-1]:
    print(database.execute(statement).fetchall())
