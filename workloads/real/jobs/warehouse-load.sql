COPY (
    FROM read_csv('orders.csv', header = false,
        names = ['id', 'customer', 'day', 'product', 'cents', 'state', 'note'])
) TO 'orders.parquet';
COPY (
    FROM read_csv('customers.csv', header = false, names = ['id', 'name', 'city', 'street'])
) TO 'customers.parquet';
