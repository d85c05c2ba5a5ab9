"""What can go wrong. Each error says whether the request may have taken effect."""


class Error(Exception):
    """A request has not succeeded."""


class Refused(Error):
    """The node has refused the request, and done nothing. `code` is the API's, such as `queue_full`."""

    def __init__(self, status: int, code: str, detail: str) -> None:
        super().__init__(status, code, detail)
        self.status, self.code, self.detail = status, code, detail

    def __str__(self) -> str:
        return f"{self.detail} ({self.code})"


class Unreachable(Error):
    """The request never reached the node."""


class InDoubt(Error):
    """The request may have taken effect. A send that has a key of your own is safe to make again."""


class NotRun(Error):
    """A call has not run and never will, so it is safe to make again."""


class OutcomeUnknown(Error):
    """A call may have run. To make it again could run it twice."""


class Reject(Exception):
    """Raise it while you handle a message, to make that a dead letter at once."""
