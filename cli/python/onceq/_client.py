"""The client for plain code."""

import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from types import TracebackType
from typing import Self, Unpack

from . import _calling, _sending
from ._consuming import Leases, NotAHandler, check_finished
from ._requests import Node, connection_settings, duration_text, log
from ._runner import Runner
from ._sending import Target
from ._steps import Operation, T
from ._types import Body, Call, Duration, Message, Options, Receipt, Received, Sent, Until


class Client:
    """Talks to one node. Threads may share it.

    `url` and `token` are by default `ONCEQ_URL` and `ONCEQ_TOKEN`. While the node is away or busy, a request is
    repeated for `retry_for`. `ca_file` takes the place of the system's certificates.

    For a node that fails over, give the URL of each process, with commas between. The client finds the active one.
    """

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        retry_for: Duration = 15,
        ca_file: str | os.PathLike[str] | None = None,
    ) -> None:
        self._node, self._runner = Node.at(url, token, retry_for), Runner(connection_settings(ca_file))

    def send(self, address: str, body: Body, **options: Unpack[Options]) -> Sent:
        """Returns once the message is on the node's disk. Give it a `key` to be safe across your own crashes too."""
        return self._run(_sending.send(self._node, Target.address(address), Message(body, **options)))

    def send_batch(self, address: str, messages: Iterable[Message | Body]) -> list[Sent]:
        """Sends messages that are stored together or not at all."""
        return self._run(_sending.send_batch(self._node, Target.address(address), messages))

    def publish(self, topic: str, body: Body, *, allow_none: bool = False, **options: Unpack[Options]) -> Sent:
        """Sends to every address that subscribes to the topic. With none, it is refused unless `allow_none`."""
        return self._run(_sending.send(self._node, Target.topic(topic, allow_none), Message(body, **options)))

    def publish_batch(self, topic: str, messages: Iterable[Message | Body], *, allow_none: bool = False) -> list[Sent]:
        """The same for a batch."""
        return self._run(_sending.send_batch(self._node, Target.topic(topic, allow_none), messages))

    def receipt(self, id: str, until: Until | None = None, wait: Duration = 30) -> Receipt:
        """With `until`, it first waits for the message to come that far or to end, but no longer than `wait`."""
        return self._run(_sending.receipt(self._node, id, until, wait))

    def find(self, address: str, key: str) -> Receipt:
        """The message that has this key, at its sender or at its destination."""
        return self._run(_sending.find(self._node, address, key))

    def consume(
        self, queue: str, *, wait: Duration | None = None, lease: Duration = 30, prefetch: int = 1
    ) -> "Deliveries":
        """Yields messages until none has come for `wait`, or else for ever, and keeps their leases alive.

        A message is acked when the loop asks for the next. If the loop is left, by an exception or a `break`,
        the message is nacked, unless it has been settled already.
        """
        return Deliveries(lambda: self._loop(queue, wait, lease, prefetch))

    def _loop(
        self, queue: str, wait: Duration | None, lease: Duration, prefetch: int
    ) -> Generator["Delivery", None, None]:
        leases, has_ended = Leases(self._node, queue, lease, wait), threading.Event()

        def keep_alive() -> None:
            while not has_ended.wait(leases.interval):
                self._run(leases.extend())

        threading.Thread(target=keep_alive, name="onceq leases", daemon=True).start()
        try:
            while messages := self._run(leases.receive(prefetch)):
                for message in filter(leases.holds, messages):
                    with Delivery(**vars(message), _client=self, _leases=leases) as delivery:
                        yield delivery
        finally:
            has_ended.set()
            self._run(leases.give_back())

    def handle(
        self,
        queue: str,
        handler: Callable[["Delivery"], object],
        *,
        wait: Duration | None = None,
        lease: Duration = 30,
        prefetch: int = 1,
    ) -> None:
        """Calls `handler` for each message, and acks it. An exception is logged and nacks it, and the rest go on."""
        with closing(self._loop(queue, wait, lease, prefetch)) as messages:
            for message in messages:
                try:
                    with message:
                        check_finished(handler(message))
                except NotAHandler:
                    raise
                except Exception:  # noqa: BLE001 (no failure of a handler ends the loop)
                    log.exception("message %s of %s has failed", message.id, queue)

    def call(self, service: str, body: Body, timeout: Duration = 30) -> bytes:
        """Runs a call at most once, and gives its reply. It raises `NotRun` or `OutcomeUnknown` if there is none."""
        return self._run(_calling.call(self._node, service, body, timeout))

    def next_call(self, service: str, wait: Duration = 30) -> Call | None:
        """Takes the oldest call to a service on this node. Nobody else gets it."""
        return self._run(_calling.next_call(self._node, service, wait))

    def reply(self, call: Call, body: Body) -> None:
        """It is refused as `not_found` if the caller has stopped waiting."""
        self._run(_calling.finish(self._node, call, "reply", body))

    def fail(self, call: Call, why: str) -> None:
        """Gives a call up. Its caller gets `OutcomeUnknown` at once, with these words."""
        self._run(_calling.finish(self._node, call, "fail", why))

    def close(self) -> None:
        self._runner.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, operation: Operation[T]) -> T:
        return self._runner.run(operation)


class Deliveries:
    """What `consume` gives. Each `for` runs a loop of its own, which ends with it.

    If they shared one, a second `for` would ack the message at which the first had failed.
    """

    def __init__(self, start: Callable[[], Generator["Delivery", None, None]]) -> None:
        self._start, self._stepped = start, start()

    def __iter__(self) -> Iterator["Delivery"]:
        return self._start()

    def __next__(self) -> "Delivery":
        return next(self._stepped)

    def close(self) -> None:
        """Ends the loop that `next` steps through."""
        self._stepped.close()


@dataclass(frozen=True)
class Delivery(Received):
    """A message from `consume`. As a context, it is acked at the end of the block, or nacked if that raises.

    Each method says whether it has taken effect. It has not if the message was settled before, or has gone to
    another consumer.
    """

    _client: Client = field(repr=False, compare=False)
    _leases: Leases = field(repr=False, compare=False)

    def ack(self) -> bool:
        """Removes it for good."""
        return self._client._run(self._leases.finish(self, "ack"))

    def nack(self, delay: Duration = 0) -> bool:
        """Has it handed out again after `delay`."""
        return self._client._run(self._leases.finish(self, "nack", delay=duration_text(delay)))

    def reject(self) -> bool:
        """Makes it a dead letter."""
        return self._client._run(self._leases.finish(self, "nack", dead=True))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: TracebackType | None) -> None:
        self._client._run(self._leases.settle(self, error))
