"""A node of two processes, on a real PostgreSQL."""

import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from nodes import Node, eventually, free_port

#: The server refuses to run as root.
NOBODY = 65534


def find_postgres() -> Path | None:
    """Debian keeps the programs off the path."""
    initdb = next(Path("/usr/lib/postgresql").glob("*/bin/initdb"), None) or shutil.which("initdb")
    return Path(initdb).parent if initdb else None


class Postgres:
    def __init__(self, programs: Path) -> None:
        self._programs, self._folder = programs, tempfile.mkdtemp(prefix="onceq-postgres")
        self._port = str(free_port(socket.SOCK_STREAM))
        self.url = f"postgres://test@127.0.0.1:{self._port}/postgres"
        self._as_owner: dict[str, Any] = {"cwd": self._folder, "env": {}, "stdout": subprocess.DEVNULL}
        if os.geteuid() == 0:
            os.chown(self._folder, NOBODY, NOBODY)
            self._as_owner.update(user=NOBODY, group=NOBODY, extra_groups=[])
        initdb = [programs / "initdb", "-D", "data", "-U", "test", "-A", "trust", "--no-locale", "--no-sync"]
        subprocess.run([str(word) for word in initdb], check=True, **self._as_owner)
        self.start()

    def start(self) -> None:
        place = ["-h", "127.0.0.1", "-p", self._port]
        self._process = subprocess.Popen(
            [self._programs / "postgres", "-D", "data", "-k", "", *place], **self._as_owner
        )
        eventually(
            lambda: subprocess.call([self._programs / "pg_isready", "-U", "test", *place], **self._as_owner) == 0
        )

    def stop(self) -> None:
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait()

    def close(self) -> None:
        self.stop()
        shutil.rmtree(self._folder)


class Pair:
    def __init__(self, folder: Path, postgres: Postgres) -> None:
        self._folder, self._postgres = folder, postgres
        self.processes: list[Node] = []

    def start(self) -> None:
        """The one that is active at first is named last, so that a client has to look for it."""
        settings = f'failover = {{ postgres = "{self._postgres.url}", timeout = "3s" }}'
        for name in ("first", "second"):
            self.processes.insert(0, Node(self._folder / name, "hub", settings, self._folder / "hub.key"))
            eventually(self.processes[-1].is_healthy)
        self.urls = ",".join(process.url for process in self.processes)

    def roles(self) -> tuple[Node, Node]:
        """Waits until one process is active and the other has all its commits, and gives them in that order."""

        def is_settled() -> bool:
            self.processes.reverse()
            node = json.loads(self.processes[1].cli("status", "--json"))["node"]
            lags = [process["lag_commits"] for process in node["failover"]["processes"]]
            return node["role"] == "standby" and lags == [0, 0] and self.processes[0].is_healthy()

        eventually(is_settled)
        return self.processes[0], self.processes[1]

    def close(self) -> None:
        for process in self.processes:
            process.kill()
