from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pytest
from nodes import Node
from pairs import Pair, Postgres, find_postgres


@pytest.fixture
def hq(tmp_path: Path) -> Iterator[Node]:
    node = Node(tmp_path, "hq")
    yield node
    node.kill()


@pytest.fixture
def shop(tmp_path: Path, hq: Node) -> Iterator[Node]:
    """It is linked to `hq`."""
    node = Node(tmp_path, "shop")
    node.cli("peer", "join", hq.cli("peer", "invite", "shop"))
    yield node
    node.kill()


@pytest.fixture
def postgres() -> Iterator[Postgres]:
    if not (programs := find_postgres()):
        pytest.skip("PostgreSQL is not installed")
    with closing(Postgres(programs)) as server:
        yield server


@pytest.fixture
def pair(tmp_path: Path, postgres: Postgres) -> Iterator[Pair]:
    with closing(Pair(tmp_path, postgres)) as pair:
        pair.start()
        yield pair
