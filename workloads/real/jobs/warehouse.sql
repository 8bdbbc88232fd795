-- Loads two tables, then joins, groups and ranks them.
CREATE TABLE orders AS FROM 'orders.parquet';
CREATE TABLE customers AS FROM 'customers.parquet';
SELECT city, count(*), sum(cents) FROM orders JOIN customers ON customer = customers.id
GROUP BY city ORDER BY 3 DESC, 1 LIMIT 5;
SELECT count(*), sum(hash(customer, product, spent))
FROM (SELECT customer, product, sum(cents) AS spent FROM orders GROUP BY customer, product);
SELECT state, sum(hash(id, day, note)) FROM orders GROUP BY state ORDER BY state;
