"""What an operation may ask to have done. `_runner` does it for plain code, and `_async_runner` for asyncio."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import TypeVar

import httpx

#: While a request waits, the other processes are asked this often whether they have taken over.
WATCH_EVERY = 1.0

T = TypeVar("T")
Result = httpx.Response | httpx.RequestError
#: It yields a step, or a number of seconds to pause for.
Operation = Generator["httpx.Request | Watched | Search | float", Result | None, T]


class Closed(httpx.RequestError):
    """A consumer loop may be cleaned up only after its client has been closed."""

    def __init__(self) -> None:
        super().__init__("the client has been closed")


class Replaced(httpx.RequestError):
    """A process that is frozen or cut off would else keep a request for long."""

    def __init__(self) -> None:
        super().__init__("another process has taken over from it")


@dataclass(frozen=True)
class Watched:
    """A request that is given up once `is_replaced` says so."""

    request: httpx.Request
    is_replaced: Callable[[], Operation[bool]]


@dataclass
class Search:
    """Probes that are all sent at once. Each result is noted as it comes, until the search is over."""

    probes: list[httpx.Request]
    #: By the number of the probe.
    results: dict[int, Result] = field(default_factory=dict)

    @property
    def ready(self) -> int | None:
        return next((nth for nth, result in self.results.items() if is_ready(result)), None)

    @property
    def is_over(self) -> bool:
        return self.ready is not None or len(self.results) == len(self.probes)

    @property
    def patience(self) -> float | None:
        """For the next result. One that is silent must not keep a standby, about to take over, from being asked again."""
        return WATCH_EVERY if any(isinstance(result, httpx.Response) for result in self.results.values()) else None


def is_ready(result: Result | None) -> bool:
    return isinstance(result, httpx.Response) and result.status_code == 200
