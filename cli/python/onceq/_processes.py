"""The processes of a node that fails over, and asking which of them is active."""

import httpx

from ._steps import Operation, Search, is_ready

#: A process answers a probe without its engine, so this need only cover the network.
PROBE_PATIENCE = 3.0


def split_urls(text: str) -> list[str]:
    """A comma may also be part of a path, unless a whole URL follows it."""
    urls: list[str] = []
    for part in text.split(","):
        if urls and "/" in urls[-1].rpartition("://")[2].rstrip("/") and "://" not in part:
            urls[-1] += f",{part}"
        else:
            urls.append(part.strip())
    return urls


def probe(url: str, patience: float = PROBE_PATIENCE) -> httpx.Request:
    timeout = httpx.Timeout(min(patience, PROBE_PATIENCE))
    return httpx.Request("GET", f"{url}/readyz", extensions={"timeout": timeout.as_dict()})


class Processes:
    """All of a client's threads or tasks share it."""

    def __init__(self, urls: list[str]) -> None:
        self.urls = urls
        #: It is forgotten at any failure that a takeover could explain.
        self.active: str | None = None

    def search(self, patience: float) -> Operation[Search]:
        search = Search([probe(url, patience) for url in self.urls])
        yield search
        if search.ready is not None:
            self.active = self.urls[search.ready]
        return search

    def is_replaced(self, url: str) -> Operation[bool]:
        """Whether another process is ready, and this one is not."""
        others = Search([probe(other) for other in self.urls if other != url])
        yield others
        return others.ready is not None and not is_ready((yield probe(url, 1)))
