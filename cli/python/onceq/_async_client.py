"""The client for asyncio."""

import asyncio
import inspect
import os
from collections.abc import AsyncGenerator, Callable, Iterable
from contextlib import aclosing
from dataclasses import dataclass, field
from types import TracebackType
from typing import Self, Unpack

from . import _calling, _sending
from ._async_runner import AsyncRunner
from ._consuming import Leases, NotAHandler, check_finished
from ._requests import Node, connection_settings, duration_text, log
from ._sending import Target
from ._steps import Operation, T
from ._types import Body, Call, Duration, Message, Options, Receipt, Received, Sent, Until

Loop = AsyncGenerator["AsyncDelivery", None]


class AsyncClient:
    """The same as `Client`, whose methods have the details, for asyncio. The tasks of one event loop may share it."""

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        retry_for: Duration = 15,
        ca_file: str | os.PathLike[str] | None = None,
    ) -> None:
        self._node, self._runner = Node.at(url, token, retry_for), AsyncRunner(connection_settings(ca_file))

    async def send(self, address: str, body: Body, **options: Unpack[Options]) -> Sent:
        return await self._run(_sending.send(self._node, Target.address(address), Message(body, **options)))

    async def send_batch(self, address: str, messages: Iterable[Message | Body]) -> list[Sent]:
        return await self._run(_sending.send_batch(self._node, Target.address(address), messages))

    async def publish(self, topic: str, body: Body, *, allow_none: bool = False, **options: Unpack[Options]) -> Sent:
        return await self._run(_sending.send(self._node, Target.topic(topic, allow_none), Message(body, **options)))

    async def publish_batch(
        self, topic: str, messages: Iterable[Message | Body], *, allow_none: bool = False
    ) -> list[Sent]:
        return await self._run(_sending.send_batch(self._node, Target.topic(topic, allow_none), messages))

    async def receipt(self, id: str, until: Until | None = None, wait: Duration = 30) -> Receipt:
        return await self._run(_sending.receipt(self._node, id, until, wait))

    async def find(self, address: str, key: str) -> Receipt:
        return await self._run(_sending.find(self._node, address, key))

    def consume(
        self, queue: str, *, wait: Duration | None = None, lease: Duration = 30, prefetch: int = 1
    ) -> "AsyncDeliveries":
        return AsyncDeliveries(lambda earlier: self._loop(queue, wait, lease, prefetch, earlier))

    async def _loop(
        self, queue: str, wait: Duration | None, lease: Duration, prefetch: int, earlier: Loop | None
    ) -> Loop:
        if earlier:
            await earlier.aclose()
        leases = Leases(self._node, queue, lease, wait)

        async def keep_alive() -> None:
            while True:
                await asyncio.sleep(leases.interval)
                await self._run(leases.extend())

        keeper = asyncio.create_task(keep_alive())
        try:
            while messages := await self._run(leases.receive(prefetch)):
                for message in filter(leases.holds, messages):
                    async with AsyncDelivery(**vars(message), _client=self, _leases=leases) as delivery:
                        yield delivery
        finally:
            keeper.cancel()
            await self._run(leases.give_back())

    async def handle(
        self,
        queue: str,
        handler: Callable[["AsyncDelivery"], object],
        *,
        wait: Duration | None = None,
        lease: Duration = 30,
        prefetch: int = 1,
    ) -> None:
        async with aclosing(self._loop(queue, wait, lease, prefetch, None)) as messages:
            async for message in messages:
                try:
                    async with message:
                        await finish(handler(message))
                except NotAHandler:
                    raise
                except Exception:  # noqa: BLE001 (no failure of a handler ends the loop)
                    log.exception("message %s of %s has failed", message.id, queue)

    async def call(self, service: str, body: Body, timeout: Duration = 30) -> bytes:
        return await self._run(_calling.call(self._node, service, body, timeout))

    async def next_call(self, service: str, wait: Duration = 30) -> Call | None:
        return await self._run(_calling.next_call(self._node, service, wait))

    async def reply(self, call: Call, body: Body) -> None:
        await self._run(_calling.finish(self._node, call, "reply", body))

    async def fail(self, call: Call, why: str) -> None:
        await self._run(_calling.finish(self._node, call, "fail", why))

    async def close(self) -> None:
        await self._runner.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _run(self, operation: Operation[T]) -> T:
        return await self._runner.run(operation)


async def finish(result: object) -> None:
    """Waits for whatever a handler has given back."""
    try:
        while inspect.isawaitable(result):
            result = await result
    except asyncio.CancelledError as error:
        if (task := asyncio.current_task()) and task.cancelling():
            raise
        raise RuntimeError("something that the handler waited for was cancelled") from error
    check_finished(result)


class AsyncDeliveries:
    """What `consume` gives. Each `async for` first ends the loop of the one before, and so nacks its message."""

    def __init__(self, start: Callable[[Loop | None], Loop]) -> None:
        self._start, self._loop = start, start(None)

    def __aiter__(self) -> Loop:
        self._loop = self._start(self._loop)
        return self._loop

    async def __anext__(self) -> "AsyncDelivery":
        return await anext(self._loop)

    async def aclose(self) -> None:
        await self._loop.aclose()


@dataclass(frozen=True)
class AsyncDelivery(Received):
    """The same as `Delivery`, for `async with`."""

    _client: AsyncClient = field(repr=False, compare=False)
    _leases: Leases = field(repr=False, compare=False)

    async def ack(self) -> bool:
        return await self._client._run(self._leases.finish(self, "ack"))

    async def nack(self, delay: Duration = 0) -> bool:
        return await self._client._run(self._leases.finish(self, "nack", delay=duration_text(delay)))

    async def reject(self) -> bool:
        return await self._client._run(self._leases.finish(self, "nack", dead=True))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, _kind: object, error: BaseException | None, _trace: TracebackType | None) -> None:
        await self._client._run(self._leases.settle(self, error))
