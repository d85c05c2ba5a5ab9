from collections.abc import Iterator
from pathlib import Path

import pytest
from nodes import Node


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
