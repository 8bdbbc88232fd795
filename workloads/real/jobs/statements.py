"""Loads orders as objects, and has forked workers write each customer's statement from them."""

import collections
import csv
import hashlib
import multiprocessing
from typing import NamedTuple

SHARES = 4


class Order(NamedTuple):
    day: str
    product: int
    cents: int
    state: str
    note: str


by_customer: dict[int, list[Order]] = collections.defaultdict(list)


def statements(share: int) -> str:
    digest = hashlib.sha256()
    for customer in range(share, len(by_customer), 2 * SHARES):
        for order in sorted(by_customer.get(customer, [])):
            digest.update(f"{order.day} {order.cents} {order.state} {order.note}".encode())
    return digest.hexdigest()


def main() -> None:
    with open("orders.csv", newline="") as file:
        for _, customer, day, product, cents, state, note in csv.reader(file):
            by_customer[int(customer)].append(Order(day, int(product), int(cents), state, note))
    with multiprocessing.get_context("fork").Pool(2) as pool:
        print(*pool.map(statements, range(SHARES)), sep="\n")
    print(sum(order.cents for orders in by_customer.values() for order in orders))


if __name__ == "__main__":
    main()
