"""Sends an order from the shop, and consumes it at hq."""

import os
import sys

import onceq

shop = onceq.Client(os.environ.get("SHOP_URL", "http://127.0.0.1:7420"))
hq = onceq.Client(os.environ.get("HQ_URL", "http://127.0.0.1:7430"))

# The key makes a second run safe.
sent = shop.send("orders@hq", "2 apples", key=sys.argv[1] if sys.argv[1:] else "order-18")
shop.receipt(sent.id, until="delivered")

# Each is acked after its work, so that a crash loses nothing.
for message in hq.consume("orders", wait=0):
    print(message.sender, "wants", message.text)

print(shop.receipt(sent.id, until="consumed").state)
