"""Joins a frame of orders to one of customers, and sums the result up in two ways."""

import sys

import numpy  # type: ignore[import]
import pandas  # type: ignore[import]


def main(rows: int) -> None:
    random = numpy.random.default_rng(1)
    people = rows // 8
    orders = pandas.DataFrame(
        {
            "customer": random.integers(people, size=rows),
            "time": 1_700_000_000 + random.integers(5, size=rows).cumsum(),
            "product": (30_000 ** random.random(rows)).astype("int64"),
            "price": random.lognormal(3, 1, rows).round(2),
            "weight": random.random(rows),
        }
    )
    customers = pandas.DataFrame(
        {
            "customer": random.permutation(people),
            "city": (5000 ** random.random(people)).astype("int64"),
            "since": random.integers(1_400_000_000, 1_700_000_000, size=people),
            "score": random.normal(size=people),
        }
    )
    joined = orders.merge(customers, on="customer")
    print(joined.groupby("city")["price"].sum().nlargest(5))
    print(joined.groupby("customer")["time"].max().sum())
    print(pandas.util.hash_pandas_object(joined).sum())


if __name__ == "__main__":
    main(int(sys.argv[1]))
