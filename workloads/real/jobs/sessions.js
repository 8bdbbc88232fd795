// @ts-check
// Keeps each customer's orders as objects, and serves requests for customers at random.
"use strict";

/** @typedef {{id: number, day: string, cents: number, state: string, note: string}} Order */

/** @returns {Promise<Map<string, Order[]>>} */
async function load() {
  /** @type {Map<string, Order[]>} */
  const byCustomer = new Map();
  // @ts-ignore The type checker runs without Node's declarations.
  const [{ createReadStream }, { createInterface }] = [require("fs"), require("readline")];
  for await (const line of createInterface({ input: createReadStream("orders.csv") })) {
    const [id, customer, day, , cents, state, note] = line.split(",");
    const orders = byCustomer.get(customer) ?? [];
    orders.push({ id: Number(id), day, cents: Number(cents), state, note });
    byCustomer.set(customer, orders);
  }
  return byCustomer;
}

/** @param {Map<string, Order[]>} byCustomer */
function serve(byCustomer) {
  let [seed, digest] = [1, 0];
  for (let request = 0; request < byCustomer.size / 4; request++) {
    seed = (seed * 48271) % 2147483647;
    const orders = byCustomer.get(String(seed % byCustomer.size)) ?? [];
    const reply = JSON.stringify(orders);
    for (let index = 0; index < reply.length; index++) {
      digest = (Math.imul(digest, 31) + reply.charCodeAt(index)) | 0;
    }
    if (request % 4 === 0 && orders.length > 0) orders[0] = { ...orders[0], state: "returned" };
  }
  console.log(byCustomer.size, digest);
}

load().then(serve);
