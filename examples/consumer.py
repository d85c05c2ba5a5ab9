"""Applies each order to hq's database exactly once: python3 consumer.py DATABASE [NODE_URL]"""

import json
import sys
from typing import Any

import psycopg

from node import call, receive

url = sys.argv[2] if sys.argv[2:] else "http://127.0.0.1:7430"


def apply(database: psycopg.Connection[Any], message: Any) -> str:
    # The id and the work are committed together, or neither is.
    with database.transaction():
        if not database.execute(
            "INSERT INTO handled (id) VALUES (%s) ON CONFLICT DO NOTHING", [message["id"]]
        ).rowcount:
            return "was applied before"
        order = json.loads(message["body"])
        database.execute(
            "INSERT INTO sales (shop, number, item, quantity) VALUES (%s, %s, %s, %s)",
            [message["from"], int(order["number"]), str(order["item"]), int(order["quantity"])],
        )
    return "is applied"


with psycopg.connect(sys.argv[1], autocommit=True) as database:
    while True:
        for message in receive(url, "orders", 20):
            leases = [message["lease"]]
            try:
                outcome = apply(database, message)
            except (KeyError, TypeError, ValueError, OverflowError, psycopg.DataError) as error:
                print(message["id"], "is no order:", repr(error), flush=True)
                call(url, "POST", "queues/orders/nack", {"leases": leases, "dead": True})
            else:
                print(message["id"], outcome, flush=True)
                # After a crash between the commit and this, the message comes again and `handled` knows its id.
                call(url, "POST", "queues/orders/ack", {"leases": leases})
