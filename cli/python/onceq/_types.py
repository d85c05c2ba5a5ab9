"""What is sent, and what the node answers."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from datetime import datetime, timedelta
from typing import Literal, TypedDict

#: Text is sent as UTF-8.
Body = bytes | str
#: A number is of seconds.
Duration = float | timedelta
Until = Literal["delivered", "consumed"]


@dataclass(frozen=True)
class Message:
    """One message of a batch."""

    body: Body
    _: KW_ONLY
    key: str | None = None
    headers: Mapping[str, str] | None = None
    content_type: str | None = None
    content_encoding: str | None = None
    ttl: Duration | None = None
    delay: Duration | None = None
    group: str | None = None


class Options(TypedDict, total=False):
    """The same fields, as the keyword arguments of a single send."""

    key: str | None
    headers: Mapping[str, str] | None
    content_type: str | None
    content_encoding: str | None
    ttl: Duration | None
    delay: Duration | None
    group: str | None


@dataclass(frozen=True)
class Sent:
    """A message that is on the node's disk."""

    id: str
    #: Whether an earlier send had its key, so that this one added nothing.
    duplicate: bool


@dataclass(frozen=True)
class Destination:
    """How one copy of a fan-out or a publish stands."""

    address: str
    state: str
    reason: str | None
    at: str | None
    blocked: str | None


@dataclass(frozen=True)
class Receipt:
    """How far a message has come: `queued`, `delivered` or `consumed`; or `dead`, `expired`, `purged` or `lost`."""

    id: str
    state: str
    reason: str | None
    #: On a route, the node where it waits or has failed.
    at: str | None
    blocked: str | None
    destinations: tuple[Destination, ...]


@dataclass(frozen=True)
class Received:
    """A message under lease."""

    id: str
    queue: str
    body: bytes
    #: The API's `from`: the node that accepted it, or the way back to that.
    sender: str
    attempt: int
    sent_at: datetime
    key: str | None
    topic: str | None
    group: str | None
    content_type: str | None
    content_encoding: str | None
    headers: Mapping[str, str]
    lease: str = field(repr=False)

    @property
    def text(self) -> str:
        """The body, read as UTF-8."""
        return self.body.decode()


@dataclass(frozen=True)
class Call:
    """A call that waits for a reply. It is handed out once."""

    id: str
    body: bytes
    sender: str
    #: How long its caller still waits.
    timeout_seconds: float
