"""Requests, and the rules for trying them again.

Nothing here does I/O. An operation is a generator that yields what it needs done, so that both clients share it.
"""

import logging
import math
import os
import random
import ssl
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any
from urllib.parse import quote, urlencode

import httpx

from ._errors import Error, InDoubt, Refused, Unreachable
from ._processes import Processes, probe, split_urls
from ._steps import Closed, Operation, Result, Watched, is_ready
from ._types import Duration

log = logging.getLogger("onceq")

CONNECT_PATIENCE = 5.0
#: Longer than a node waits for its own disk, so that its explanation arrives.
ANSWER_PATIENCE = 45.0
#: Shorter than a node leaves a connection open.
IDLE_CONNECTION = 20.0
FIRST_PAUSE = 0.02
LONGEST_PAUSE = 0.5
#: The longest wait of one request. A node that has vanished is noticed only when that is over.
LONGEST_WAIT = 30.0


def seconds(duration: Duration) -> float:
    value = duration.total_seconds() if isinstance(duration, timedelta) else float(duration)
    if not value >= 0:
        raise ValueError(f"{duration!r} is not a duration")
    return value


def duration_text(duration: Duration | None) -> str | None:
    return None if duration is None else f"{math.ceil(seconds(duration) * 1000)}ms"


def segment(text: str) -> str:
    """Text as one part of a path, whatever it has in it."""
    if not text.strip("."):
        raise ValueError(f"{text!r} is not a name")
    return quote(text, safe="@*")


def base_url(url: str) -> str:
    whole = url if "://" in url else f"http://{url}"
    try:
        parts = httpx.URL(whole)
    except httpx.InvalidURL:
        parts = httpx.URL()
    if parts.scheme not in ("http", "https") or not parts.host or parts.query or parts.userinfo:
        raise ValueError("the node's URL must be like http://127.0.0.1:7420")
    return whole.rstrip("/").removesuffix("/v1") if parts.path.strip("/") else whole.rstrip("/")


def connection_settings(ca_file: str | os.PathLike[str] | None) -> dict[str, Any]:
    """The node is on this machine or network, so `http_proxy` must not get its requests, or its token."""
    limits = httpx.Limits(max_connections=None, max_keepalive_connections=64, keepalive_expiry=IDLE_CONNECTION)
    return {"trust_env": False, "verify": ssl.create_default_context(cafile=ca_file), "limits": limits}


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    query: Mapping[str, object] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes = b""
    #: When its wait ends. A repeat waits only for what is left.
    waits_until: float | None = None


@dataclass(frozen=True)
class Failure:
    """One failed attempt, and whether another could go better."""

    error: Error
    retry: bool
    #: The API's, if the node has answered.
    code: str | None = None


@dataclass(frozen=True)
class Node:
    url: str
    token: str | None = field(repr=False)
    retry_for: float
    #: Set if the node has several. `url` is then that of one of them.
    processes: Processes | None
    #: How long one answer may take, beside any wait.
    patience: float = ANSWER_PATIENCE

    @classmethod
    def at(cls, url: str | None, token: str | None, retry_for: Duration) -> "Node":
        urls = split_urls(url or os.environ.get("ONCEQ_URL") or "http://127.0.0.1:7420")
        urls = list(dict.fromkeys(map(base_url, urls)))
        token = (os.environ.get("ONCEQ_TOKEN", "") if token is None else token).strip()
        if not token.isprintable():
            raise ValueError("the token has characters that HTTP cannot carry")
        return cls(urls[0], token or None, seconds(retry_for), Processes(urls) if len(urls) > 1 else None)

    def ask(self, request: Request) -> Operation[Any]:
        """Repeats a request while the node is away or busy, and gives the JSON of its answer."""
        pause, give_up, is_in_doubt = FIRST_PAUSE, None, False
        while True:
            started = time.monotonic()
            answer = yield from self.attempt(request, "application/json", self.patience)
            if not isinstance(answer, Failure):
                return answer.json()
            is_in_doubt |= isinstance(answer.error, InDoubt)
            now = time.monotonic()
            # A long poll that ran for a good while before it broke is a new outage.
            if give_up is None or (request.waits_until is not None and now - started > CONNECT_PATIENCE + 1):
                give_up = now + self.retry_for
            # The lost answer to a wait may have held leases, which only a repeat can get back.
            if is_in_doubt and request.waits_until is not None:
                give_up = max(give_up, request.waits_until)
            if not answer.retry or now >= give_up:
                # A refusal that is final would have met the earlier attempts too.
                if is_in_doubt and (answer.retry or isinstance(answer.error, Unreachable)):
                    raise InDoubt(f"the request may have taken effect: {answer.error}")
                raise answer.error
            if pause == FIRST_PAUSE:
                log.warning("%s; trying again", answer.error)
            yield pause * random.uniform(0.5, 1)
            pause = min(pause * 2, LONGEST_PAUSE)

    def attempt(self, request: Request, media_type: str, patience: float) -> Operation[httpx.Response | Failure]:
        if not (processes := self.processes):
            return self._read((yield self._prepare(request, patience)), media_type)
        url = processes.active or (yield from self._find_active(processes))
        if isinstance(url, Failure):
            return url
        at = replace(self, url=url)
        answer = at._read(
            (yield Watched(at._prepare(request, patience), lambda: processes.is_replaced(url))), media_type
        )
        if isinstance(answer, Failure):
            # A standby refuses a call in the same words as a service that is away.
            if answer.code == "not_run" and not is_ready((yield probe(url))):
                answer = Failure(Unreachable(f"{url} is not the active process: {answer.error}"), True)
            if answer.code == "standby" or not isinstance(answer.error, Refused):
                processes.active = None
        return answer

    def _find_active(self, processes: Processes) -> Operation[str | Failure]:
        """If there is none, nothing is sent, so that no request is left in doubt at a process that is frozen."""
        search = yield from processes.search(self.patience)
        if search.ready is not None:
            return processes.urls[search.ready]
        failures = []
        for nth, result in sorted(search.results.items()):
            at = replace(self, url=processes.urls[nth])
            failure = at._failure(result)
            # An active process whose disk is full is not ready, but its consumers must reach it.
            if failure.code == "unavailable":
                return at.url
            failures.append(failure)
        if refusal := next((failure for failure in failures if failure.code == "standby"), None):
            return refusal
        why = "; ".join(str(failure.error) for failure in failures)
        return Failure(Unreachable(f"no process is active: {why}"), any(failure.retry for failure in failures))

    def _read(self, answer: Result | None, media_type: str) -> httpx.Response | Failure:
        if isinstance(answer, httpx.Response):
            given = answer.headers.get("content-type", "").partition(";")[0]
            if (answer.status_code, given) == (200, media_type):
                return answer
        return self._failure(answer)

    def _failure(self, answer: Result | None) -> Failure:
        if not isinstance(answer, httpx.Response):
            return self._unanswered(answer)
        try:
            problem = answer.json()
            refused, retry = Refused(answer.status_code, problem["code"], problem["detail"]), problem["retry"]
        except (ValueError, KeyError, TypeError):
            why = f"the answer of {self.url}, with status {answer.status_code}, is not onceq's; is the URL right?"
            # It may be a proxy in front of a node that is restarting.
            return Failure(InDoubt(why), answer.status_code in (502, 503, 504))
        has_done_nothing = answer.is_client_error or refused.code in ("disk_full", "not_run", "standby")
        return Failure(refused if has_done_nothing else InDoubt(refused.detail), retry, refused.code)

    def _prepare(self, request: Request, patience: float) -> httpx.Request:
        query = {name: value for name, value in request.query.items() if value is not None}
        if request.waits_until is not None:
            wait = min(max(request.waits_until - time.monotonic(), 0), LONGEST_WAIT)
            query["wait"], patience = duration_text(wait), patience + wait
        for name, value in request.headers.items():
            # HTTP would drop white space at either end, and so change the value.
            if value != value.strip(" ") or any(letter < " " or letter == "\x7f" for letter in value):
                raise ValueError(f"{name}: {value!r} cannot be sent as an HTTP header; send it in a batch")
        headers = {**request.headers, **({"authorization": f"Bearer {self.token}"} if self.token else {})}
        return httpx.Request(
            request.method,
            f"{self.url}/v1/{request.path}" + (f"?{urlencode(query, quote_via=quote)}" if query else ""),
            headers={name.encode(): value.encode() for name, value in headers.items()},
            content=request.body,
            extensions={"timeout": httpx.Timeout(patience, connect=CONNECT_PATIENCE).as_dict()},
        )

    def _unanswered(self, error: httpx.RequestError | None) -> Failure:
        why = str(error) or type(error).__name__
        if isinstance(error, httpx.LocalProtocolError):
            raise ValueError(f"the request cannot be sent: {why}")  # noqa: TRY004 (the value is at fault)
        if isinstance(error, Closed):
            return Failure(Unreachable(why), False)
        if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
            is_hopeless = any(words in why for words in ("CERTIFICATE_VERIFY_FAILED", "WRONG_VERSION_NUMBER"))
            return Failure(Unreachable(f"cannot reach the node at {self.url}: {why}"), not is_hopeless)
        return Failure(InDoubt(f"the node at {self.url} has not answered: {why}"), True)
