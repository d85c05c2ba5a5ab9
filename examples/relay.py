"""Sends the rows of the shop's outbox table to hq: python3 relay.py DATABASE [NODE_URL]"""

import math
import sys

import onceq
import psycopg

node = onceq.Client(sys.argv[2] if sys.argv[2:] else "http://127.0.0.1:7420", retry_for=math.inf)

with psycopg.connect(sys.argv[1], autocommit=True) as database:
    database.execute("LISTEN outbox")
    while True:
        with database.transaction():
            rows = database.execute(
                "SELECT position, key, body FROM outbox ORDER BY position LIMIT 100 FOR UPDATE"
            ).fetchall()
            if rows:
                # After a crash between this and the commit, the rows are sent again and the node knows their keys.
                sent = node.send_batch("orders@hq", [onceq.Message(body, key=key) for _, key, body in rows])
                print(
                    f"sent {len(sent)}" + (", some for the second time" if any(one.duplicate for one in sent) else ""),
                    flush=True,
                )
                database.execute("DELETE FROM outbox WHERE position = ANY(%s)", [[position for position, _, _ in rows]])
        if not rows:
            list(database.notifies(timeout=5, stop_after=1))
