"""Receives, and the leases that a consumer holds."""

import base64
import inspect
import json
import math
import os
import random
import time
import traceback
import uuid
from dataclasses import replace
from datetime import datetime
from typing import Any

from ._errors import Error, Refused, Reject
from ._requests import FIRST_PAUSE, Node, Request, duration_text, log, seconds, segment
from ._steps import Operation
from ._types import Duration, Received

#: The longest delay of a message that keeps failing, in seconds.
LONGEST_BACKOFF = 600
LEAVING_PATIENCE = 2.0


def body_of(answer: Any) -> bytes:
    return base64.b64decode(answer["body_base64"]) if "body_base64" in answer else str(answer["body"]).encode()


def describe(error: Exception) -> str:
    """For a dead letter. It is cut to what a node keeps, and a lone surrogate must not make the nack fail."""
    return "".join(traceback.format_exception_only(error)).strip()[:1024].encode(errors="replace").decode()


class NotAHandler(TypeError):
    """It ends the loop, since every message would fail alike."""


def check_finished(result: object) -> None:
    """A handler that gives back work to be done later has not done it."""
    if inspect.iscoroutine(result):
        result.close()
    if inspect.isawaitable(result):
        raise NotAHandler("the handler is async, so it needs an AsyncClient")
    if inspect.isgenerator(result) or inspect.isasyncgen(result):
        raise NotAHandler("the handler is a generator, so its code has not run")


class Leases:
    """Those of one consumer loop."""

    def __init__(self, node: Node, queue: str, lease: Duration, wait: Duration | None) -> None:
        self._queue, self._lease = queue, duration_text(lease)
        self._wait = math.inf if wait is None else seconds(wait)
        # A loop with no end outlasts any outage, but one that is being left must not hang.
        self._node = replace(node, retry_for=math.inf) if wait is None else node
        self._hasty = replace(node, retry_for=0, patience=LEAVING_PATIENCE)
        self._held: set[str] = set()
        self._process = os.getpid()
        #: How often to extend them, in seconds.
        self.interval = seconds(lease) / 3

    def receive(self, most: int) -> Operation[list[Received]]:
        """If an answer is lost, the repeat gets the same messages."""
        end = time.monotonic() + self._wait
        query, headers = {"max": most, "lease": self._lease}, {"idempotency-key": uuid.uuid4().hex}
        request = Request("POST", f"queues/{segment(self._queue)}/receive", query, headers, waits_until=end)
        while not (messages := (yield from self._node.ask(request))["messages"]) and time.monotonic() < end:
            yield FIRST_PAUSE
        self._held.update(message["lease"] for message in messages)
        return [self._read(message) for message in messages]

    def holds(self, message: Received) -> bool:
        """A forked process has a copy of the loop, but the leases stay its parent's."""
        return message.lease in self._held and self._process == os.getpid()

    def extend(self) -> Operation[None]:
        if held := list(self._held):
            try:
                node = replace(self._node, retry_for=self.interval)
                stale = yield from self._ask(node, "extend", {"leases": held, "lease": self._lease})
            except Error as error:
                log.warning("cannot extend the leases on %s: %s", self._queue, error)
            else:
                self._held.difference_update(stale)

    def settle(self, message: Received, error: BaseException | None) -> Operation[bool]:
        """Acks a message, or nacks it as suits the exception that ended its work."""
        match error:
            case None:
                return (yield from self.finish(message, "ack"))
            case Reject():
                return (yield from self.finish(message, "nack", dead=True, error=describe(error)))
            case Exception():
                backoff = min(2 ** min(message.attempt - 1, 10), LONGEST_BACKOFF) * random.uniform(0.75, 1)
                return (yield from self.finish(message, "nack", delay=duration_text(backoff), error=describe(error)))
            case _:
                # The program is ending, or has left its loop. That may be no fault of the message's.
                return (yield from self.finish(message, "nack", is_leaving=True))

    def finish(self, message: Received, verb: str, is_leaving: bool = False, **fields: object) -> Operation[bool]:
        """Says whether the message was still this consumer's. A failure leaves it to come back when its lease ends."""
        if not self.holds(message):
            return False
        self._held.discard(message.lease)
        return (yield from self._try(self._hasty if is_leaving else self._node, verb, [message.lease], fields))

    def give_back(self) -> Operation[None]:
        """For those on which no work has begun."""
        held, self._held = list(self._held), set()
        if held and self._process == os.getpid():
            yield from self._try(self._hasty, "nack", held, {"untried": True})

    def _try(self, node: Node, verb: str, leases: list[str], fields: dict[str, object]) -> Operation[bool]:
        try:
            stale = yield from self._ask(node, verb, {"leases": leases, **fields})
        except Error as error:
            if isinstance(error, Refused) and error.code == "invalid" and fields.pop("error", None):
                # An older node does not know the field.
                return (yield from self._try(node, verb, leases, fields))
            log.warning("cannot %s on %s, so a message may come again: %s", verb, self._queue, error)
            return False
        if stale:
            log.warning("a lease on %s had ended before its %s", self._queue, verb)
        return not stale

    def _ask(self, node: Node, verb: str, body: dict[str, object]) -> Operation[list[str]]:
        """Gives the leases that are stale."""
        request = Request("POST", f"queues/{segment(self._queue)}/{verb}", body=json.dumps(body).encode())
        return list((yield from node.ask(request))["stale"])

    def _read(self, message: Any) -> Received:
        return Received(
            id=message["id"],
            queue=self._queue,
            body=body_of(message),
            sender=message["from"],
            attempt=message["attempt"],
            sent_at=datetime.fromisoformat(message["sent_at"]),
            headers=message.get("headers", {}),
            lease=message["lease"],
            **{name: message.get(name) for name in ("key", "topic", "group", "content_type", "content_encoding")},
        )
