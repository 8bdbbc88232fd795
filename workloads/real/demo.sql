-- Loads orders into memory, sums them up, and digests the whole table.
CREATE TABLE orders (
    id INTEGER PRIMARY KEY, customer INTEGER, day TEXT, product INTEGER, cents INTEGER,
    state TEXT, note TEXT
);
.import --csv orders.csv orders
SELECT state, count(*), sum(cents) FROM orders GROUP BY state;
SELECT hex(sha3_query('SELECT * FROM orders'));
