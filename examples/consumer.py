"""Applies each order to hq's database exactly once: python3 consumer.py DATABASE [NODE_URL]"""

import json
import sys
from typing import Any

import onceq
import psycopg

node = onceq.Client(sys.argv[2] if sys.argv[2:] else "http://127.0.0.1:7430")


def apply(database: psycopg.Connection[Any], message: onceq.Delivery) -> str:
    # The id and the work are committed together, or neither is.
    with database.transaction():
        if not database.execute("INSERT INTO handled (id) VALUES (%s) ON CONFLICT DO NOTHING", [message.id]).rowcount:
            return "was applied before"
        order = json.loads(message.body)
        database.execute(
            "INSERT INTO sales (shop, number, item, quantity) VALUES (%s, %s, %s, %s)",
            [message.sender, int(order["number"]), str(order["item"]), int(order["quantity"])],
        )
    return "is applied"


with psycopg.connect(sys.argv[1], autocommit=True) as database:
    for message in node.consume("orders", lease=5, prefetch=20):
        try:
            outcome = apply(database, message)
        except (KeyError, TypeError, ValueError, OverflowError, psycopg.DataError) as error:
            outcome = f"is no order: {error!r}"
            message.reject()
        # The loop acks it. After a crash between the commit and that, it comes again and `handled` knows its id.
        print(message.id, outcome, flush=True)
