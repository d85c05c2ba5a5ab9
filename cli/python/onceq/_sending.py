"""Sends, publishes and receipts."""

import base64
import json
import time
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from ._requests import FIRST_PAUSE, Node, Request, duration_text, seconds, segment
from ._steps import Operation
from ._types import Body, Destination, Duration, Message, Receipt, Sent, Until


@dataclass(frozen=True)
class Target:
    """The routes of one address or topic."""

    single: str
    batch: str
    query: dict[str, str]

    @classmethod
    def address(cls, address: str) -> "Target":
        return cls(f"queues/{segment(address)}/messages", f"queues/{segment(address)}/batch", {})

    @classmethod
    def topic(cls, topic: str, allow_none: bool) -> "Target":
        return cls("publish", "publish/batch", {"topic": topic, "allow_none": json.dumps(allow_none)})


def to_bytes(body: Body) -> bytes:
    if not isinstance(body, str | bytes | bytearray | memoryview):
        raise TypeError(f"a body is bytes or str, not {type(body).__name__}; encode it first, as with json.dumps")
    return body.encode() if isinstance(body, str) else bytes(body)


def key_of(message: Message) -> str:
    """A random key, unlike a count, is safe in a process that has forked."""
    return uuid.uuid4().hex if message.key is None else message.key


def fields_of(message: Message) -> dict[str, str | None]:
    return {"ttl": duration_text(message.ttl), "delay": duration_text(message.delay), "group": message.group}


def send(node: Node, target: Target, message: Message) -> Operation[Sent]:
    escaped_key = key_of(message).replace("\\", "\\\\").replace('"', '\\"')
    headers = {
        "idempotency-key": f'"{escaped_key}"',
        "content-type": message.content_type,
        "content-encoding": message.content_encoding,
        **{f"onceq-header-{name}": value for name, value in (message.headers or {}).items()},
    }
    given = {name: value for name, value in headers.items() if value is not None}
    query = {**target.query, **fields_of(message)}
    answer = yield from node.ask(Request("POST", target.single, query, given, to_bytes(message.body)))
    return sent(answer, message)


def send_batch(node: Node, target: Target, items: Iterable[Message | Body]) -> Operation[list[Sent]]:
    if isinstance(items, str | bytes | Mapping):
        raise TypeError(f"a batch is a list of messages, not a {type(items).__name__}")
    messages = [item if isinstance(item, Message) else Message(item) for item in items]
    if not messages:
        return []
    body = json.dumps({"messages": [to_json(message) for message in messages]}).encode()
    answer = yield from node.ask(Request("POST", target.batch, target.query, body=body))
    return [sent(entry, message) for entry, message in zip(answer["messages"], messages, strict=True)]


def to_json(message: Message) -> dict[str, object]:
    fields: dict[str, object] = {
        "body_base64": base64.b64encode(to_bytes(message.body)).decode(),
        "key": key_of(message),
        "headers": None if message.headers is None else dict(message.headers),
        "content_type": message.content_type,
        "content_encoding": message.content_encoding,
        **fields_of(message),
    }
    return {name: value for name, value in fields.items() if value is not None}


def sent(answer: Any, message: Message) -> Sent:
    """A duplicate of a made-up key is only the client's own repeat."""
    return Sent(answer["id"], answer["duplicate"] and message.key is not None)


def find(node: Node, address: str, key: str) -> Operation[Receipt]:
    # A part of a path that has only dots would be taken for a step up.
    path = f"queues/{segment(address)}/keys/{quote(key, safe='').replace('.', '%2E')}"
    return read_receipt((yield from node.ask(Request("GET", path))))


def read_receipt(answer: Any) -> Receipt:
    copies = tuple(Destination(copy["address"], *standing(copy)) for copy in answer.get("destinations", []))
    return Receipt(answer["id"], *standing(answer), copies)


def receipt(node: Node, id: str, until: Until | None, wait: Duration) -> Operation[Receipt]:
    end = None if until is None else time.monotonic() + seconds(wait)
    while True:
        answer = yield from node.ask(Request("GET", f"messages/{segment(id)}", {"until": until}, waits_until=end))
        goes_on = answer["state"] in ("queued", "delivered") and answer["state"] != until and not answer.get("reason")
        if end is None or not goes_on or time.monotonic() >= end:
            return read_receipt(answer)
        # A node that is stopping answers early.
        yield FIRST_PAUSE


def standing(answer: Any) -> tuple[str, str | None, str | None, str | None]:
    return answer["state"], answer.get("reason"), answer.get("at"), answer.get("blocked")
