"""The consumer loop, plain and under asyncio."""

import asyncio
import os
import random
import signal
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing
from threading import Thread

import httpx
import onceq
import pytest
from nodes import PATIENCE, Node, eventually

KILLS = 12


def counts(node: Node) -> tuple[int, int, int]:
    queue = node.queue("q")
    return queue["depth"], queue["leased"], queue["dead"]


class Done(BaseException):
    """Ends a loop that has no end."""


@pytest.mark.parametrize("is_async", [False, True])
def test_a_handler_acks_by_returning_and_nacks_by_raising(hq: Node, is_async: bool) -> None:
    onceq.Client(hq.url).send_batch("q", ["flaky", "bad", "good"])
    seen = []

    def work(message: onceq.Delivery | onceq.AsyncDelivery) -> None:
        seen.append((message.text, message.attempt))
        if message.text == "bad":
            raise onceq.Reject
        if seen[-1] == ("flaky", 1):
            raise KeyError
        if seen[-1] == ("flaky", 2):
            raise Done

    async def async_work(message: onceq.AsyncDelivery) -> None:
        work(message)

    with pytest.raises(Done):
        if is_async:
            asyncio.run(onceq.AsyncClient(hq.url).handle("q", async_work))
        else:
            onceq.Client(hq.url).handle("q", work)
    assert seen == [("flaky", 1), ("bad", 1), ("good", 1), ("flaky", 2)]
    assert counts(hq) == (1, 0, 1)


def test_a_loop_that_is_left_acks_nothing_and_gives_back_what_it_has_not_reached(hq: Node) -> None:
    client = onceq.Client(hq.url)
    client.send_batch("q", ["1", "2", "3"])
    with pytest.raises(ZeroDivisionError):
        for message in client.consume("q", prefetch=3):
            assert 1 / (2 - int(message.text))
    assert [(message.text, message.attempt) for message in client.consume("q", wait=0)] == [("2", 2), ("3", 1)]


def test_a_second_loop_over_the_same_messages_does_not_ack_what_the_first_failed_at(hq: Node) -> None:
    client, attempts = onceq.Client(hq.url), []
    client.send("q", "1")
    messages = client.consume("q")
    for _ in range(2):
        for message in messages:
            attempts.append(message.attempt)
            break

    async def twice() -> None:
        async with onceq.AsyncClient(hq.url) as client, aclosing(client.consume("q")) as messages:
            for _ in range(2):
                async for message in messages:
                    attempts.append(message.attempt)
                    break

    asyncio.run(twice())
    assert attempts == [1, 2, 3, 4] and counts(hq) == (1, 0, 0)


def test_a_message_is_acked_only_if_its_handler_has_run_to_the_end(hq: Node) -> None:
    client = onceq.Client(hq.url)
    client.send("q", "1")
    done = []

    def generator(_: object) -> Iterator[None]:
        yield

    async def work(message: onceq.Delivery | onceq.AsyncDelivery) -> None:
        if message.attempt == 4:
            task = asyncio.create_task(asyncio.Event().wait())
            task.cancel()
            await task
        done.append(message.attempt)

    async def forgets_to_await(message: onceq.AsyncDelivery) -> object:
        return work(message)

    for handler in (generator, work):
        with pytest.raises(TypeError):
            client.handle("q", handler)
    with pytest.raises(TypeError):
        asyncio.run(onceq.AsyncClient(hq.url).handle("q", generator))
    asyncio.run(onceq.AsyncClient(hq.url).handle("q", forgets_to_await, wait=0))
    assert not done and counts(hq) == (1, 0, 0)
    client.send("q", "2")
    asyncio.run(onceq.AsyncClient(hq.url).handle("q", forgets_to_await, wait=0))
    assert done == [1]


def test_a_forked_process_leaves_its_parents_message_alone(hq: Node) -> None:
    client = onceq.Client(hq.url)
    client.send_batch("q", ["1", "2"])
    messages = client.consume("q", prefetch=2)
    message = next(messages)
    if not (child := os.fork()):
        try:
            messages.close()
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    assert counts(hq) == (2, 2, 0) and message.ack()


def test_a_loop_can_be_left_while_the_node_is_frozen(hq: Node) -> None:
    client = onceq.Client(hq.url)
    client.send_batch("q", ["1", "2"])
    messages = client.consume("q", prefetch=2)
    next(messages)
    hq.process.send_signal(signal.SIGSTOP)
    leaving = Thread(target=messages.close, daemon=True)
    leaving.start()
    eventually(lambda: not leaving.is_alive())


def test_leases_are_extended_for_as_long_as_the_work_takes(hq: Node) -> None:
    def outlast(message: onceq.Delivery | onceq.AsyncDelivery) -> None:
        """A rival waits for three times the lease."""
        assert next(onceq.Client(hq.url).consume(message.queue, wait=6), None) is None

    async def consume() -> bool:
        async with onceq.AsyncClient(hq.url) as client, aclosing(client.consume("other", lease=2)) as messages:
            message = await anext(messages)
            await asyncio.to_thread(outlast, message)
            return await message.ack()

    client = onceq.Client(hq.url)
    client.send("q", "1")
    client.send("other", "1")
    with ThreadPoolExecutor() as pool:
        other = pool.submit(asyncio.run, consume())
        for message in client.consume("q", lease=2):
            outlast(message)
            assert message.ack() and not message.ack()
            break
        assert other.result()


@pytest.mark.parametrize("is_async", [False, True])
def test_each_message_comes_once_and_in_order_while_both_nodes_are_killed(shop: Node, hq: Node, is_async: bool) -> None:
    sent: list[str] = []
    got: list[str] = []
    kills = 0

    def work() -> Iterator[list[str]]:
        """It goes on until the last kill."""
        while kills < KILLS:
            sent.extend(str(nth) for nth in range(len(sent), len(sent) + 4))
            yield sent[-4:]
        sent.extend(["last but one", "last"])
        yield sent[-2:]

    def produce() -> None:
        client = onceq.Client(shop.url, retry_for=PATIENCE)
        for first, *rest in work():
            client.send("q@hq", first)
            client.send_batch("q@hq", rest)

    def consume() -> None:
        for message in onceq.Client(hq.url).consume("q", prefetch=3):
            got.append(message.text)
            if got[-1] == "last":
                message.ack()
                break

    async def async_produce() -> None:
        async with onceq.AsyncClient(shop.url, retry_for=PATIENCE) as client:
            for first, *rest in work():
                await client.send("q@hq", first)
                await client.send_batch("q@hq", rest)

    async def async_consume() -> None:
        async with onceq.AsyncClient(hq.url) as client, aclosing(client.consume("q", prefetch=3)) as messages:
            async for message in messages:
                got.append(message.text)
                if got[-1] == "last":
                    await message.ack()
                    break

    def await_progress() -> None:
        goal = len(got) + random.randint(1, 20)
        eventually(lambda: len(got) >= goal)

    async_programs = [lambda: asyncio.run(async_produce()), lambda: asyncio.run(async_consume())]
    programs = [Thread(target=one, daemon=True) for one in (async_programs if is_async else [produce, consume])]
    for program in programs:
        program.start()
    while kills < KILLS:
        await_progress()
        [shop, hq][kills % 2].crash()
        kills += 1
    eventually(lambda: not any(program.is_alive() for program in programs))
    assert got == sent and counts(hq) == (0, 0, 0)


def test_a_dead_letter_has_its_exception_and_is_found_by_its_key(hq: Node) -> None:
    client = onceq.Client(hq.url)
    sent = client.send("q", "x", key="..")

    def work(_: onceq.Delivery) -> None:
        raise onceq.Reject("no such customer \udcff")

    client.handle("q", work, wait=0)
    letter = httpx.get(f"{hq.url}/v1/queues/q/dead", trust_env=False).json()["messages"][0]
    assert letter["error"].endswith("Reject: no such customer ?")
    found = client.find("q", "..")
    assert (found.id, found.state, found.reason) == (sent.id, "dead", "rejected")
