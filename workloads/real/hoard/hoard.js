// @ts-check
// Keeps about as many MiB of small objects as its argument says, and reads them all back.
"use strict";

// @ts-ignore The type checker runs without Node's declarations.
const count = Number(process.argv[2]) * 4096;
const template = Array.from({ length: 20 }, () => 0);
const orders = [];
for (let id = 0; id < count; id++) {
  const cents = template.slice().fill(id % 9973);
  orders.push({ id, customer: (id * 7919) % 100003, cents });
}
let sum = 0;
for (const order of orders) {
  sum = (sum * 31 + order.customer + order.cents[order.id % 20]) % 1000000007;
}
console.log(orders.length, sum);
