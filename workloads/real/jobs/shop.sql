-- Loads a shop into memory, indexes it, and then works on it customer by customer.
PRAGMA journal_mode = OFF;
PRAGMA temp_store = MEMORY;
CREATE TABLE orders (
    id INTEGER PRIMARY KEY, customer INTEGER, day TEXT, product INTEGER, cents INTEGER,
    state TEXT, note TEXT
);
CREATE TABLE customers (id INTEGER PRIMARY KEY, name TEXT, city TEXT, street TEXT);
.import --csv orders.csv orders
.import --csv customers.csv customers
CREATE INDEX by_customer ON orders (customer);
CREATE INDEX by_product ON orders (product, day);
UPDATE orders SET cents = cents - 10 WHERE customer IN (SELECT id FROM customers WHERE id % 16 = 0);
SELECT city, count(*), sum(cents), sum(length(note))
FROM customers CROSS JOIN orders ON customer = customers.id
WHERE customers.id % 3 = 0 GROUP BY city ORDER BY 3 DESC, 1 LIMIT 5;
SELECT hex(sha3_query('SELECT * FROM orders'));
