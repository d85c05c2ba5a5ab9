"""Calls a node with the standard library alone. Run it to send an order from the shop and consume it at hq."""

import json
import os
import sys
import time
import uuid
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

# The node is on this machine or network, so `http_proxy` must not get its requests, or its token.
DIRECT = build_opener(ProxyHandler({}))


class Refused(Exception):
    """The node will never take this request as it is."""


def call(url: str, method: str, path: str, body: Any = None, key: str | None = None) -> Any:
    """Repeats a request until the node answers it. So give every message, and every receive, a key."""
    request = Request(f"{url}/v1/{path}", None if body is None else json.dumps(body).encode(), method=method)
    if key:
        request.add_header("Idempotency-Key", key)
    if token := os.environ.get("ONCEQ_TOKEN"):
        request.add_header("Authorization", f"Bearer {token}")
    while True:
        try:
            with DIRECT.open(request, timeout=90) as answer:
                return json.load(answer)
        except (OSError, HTTPException) as error:
            if isinstance(error, HTTPError) and error.code < 500 and error.code not in (408, 429):
                raise Refused(error.read().decode()) from None
            print(f"{url}: {error}; trying again", file=sys.stderr)
            time.sleep(0.25)


def send(url: str, address: str, messages: list[dict[str, str]]) -> Any:
    return call(url, "POST", f"queues/{address}/batch", {"messages": messages})["messages"]


def receive(url: str, queue: str, most: int) -> Any:
    return call(url, "POST", f"queues/{queue}/receive?max={most}&wait=30s", key=str(uuid.uuid4()))["messages"]


if __name__ == "__main__":
    shop = os.environ.get("SHOP_URL", "http://127.0.0.1:7420")
    hq = os.environ.get("HQ_URL", "http://127.0.0.1:7430")

    [sent] = send(shop, "orders@hq", [{"body": "2 apples", "key": sys.argv[1] if sys.argv[1:] else "order-18"}])
    for message in receive(hq, "orders", 10):
        print(message["from"], "wants", message["body"])
        call(hq, "POST", "queues/orders/ack", {"leases": [message["lease"]]})
    print(call(shop, "GET", f"messages/{sent['id']}?until=consumed")["state"])
