"""Making at-most-once calls, and answering them."""

import time
from dataclasses import replace

from ._consuming import body_of
from ._errors import InDoubt, NotRun, OutcomeUnknown, Refused, Unreachable
from ._requests import FIRST_PAUSE, Failure, Node, Request, duration_text, seconds, segment
from ._sending import to_bytes
from ._steps import Operation
from ._types import Body, Call, Duration

#: Longer than a node may take to answer after a call's timeout, so that its explanation arrives.
LATE_ANSWER = 6.0
PAUSE = 0.05


def call(node: Node, service: str, body: Body, timeout: Duration) -> Operation[bytes]:
    """The request is repeated only while it is known not to have been taken."""
    left = seconds(timeout)
    end, give_up = time.monotonic() + left, time.monotonic() + min(left, node.retry_for)
    request = Request("POST", f"services/{segment(service)}/call", body=to_bytes(body))
    while True:
        request = replace(request, query={"timeout": duration_text(left)})
        answer = yield from node.attempt(request, "application/octet-stream", left + LATE_ANSWER)
        if not isinstance(answer, Failure):
            return answer.content
        error = answer.error
        if isinstance(error, InDoubt):
            raise OutcomeUnknown(str(error))
        may_pass = isinstance(error, Unreachable) or (isinstance(error, Refused) and error.code in ("busy", "standby"))
        if not (may_pass and answer.retry) or time.monotonic() + 2 * PAUSE >= give_up:
            raise NotRun(str(error)) from error
        yield PAUSE
        if (left := end - time.monotonic()) <= 0:
            raise NotRun(str(error)) from error


def next_call(node: Node, service: str, wait: Duration) -> Operation[Call | None]:
    end = time.monotonic() + seconds(wait)
    request = Request("POST", f"services/{segment(service)}/next", waits_until=end)
    while not (calls := (yield from node.ask(request))["calls"]):
        if time.monotonic() >= end:
            return None
        yield FIRST_PAUSE
    return Call(calls[0]["call"], body_of(calls[0]), calls[0]["from"], calls[0]["timeout_seconds"])


def finish(node: Node, call: Call, verb: str, body: Body) -> Operation[None]:
    yield from node.ask(Request("POST", f"calls/{segment(call.id)}/{verb}", body=to_bytes(body)))
