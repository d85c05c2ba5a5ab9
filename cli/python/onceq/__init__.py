"""A client for a onceq node. It names every request, so that repeating one after a crash or an outage adds nothing."""

from ._async_client import AsyncClient, AsyncDelivery
from ._client import Client, Delivery
from ._errors import Error, InDoubt, NotRun, OutcomeUnknown, Refused, Reject, Unreachable
from ._types import Call, Destination, Message, Receipt, Sent

__all__ = [
    "AsyncClient",
    "AsyncDelivery",
    "Call",
    "Client",
    "Delivery",
    "Destination",
    "Error",
    "InDoubt",
    "Message",
    "NotRun",
    "OutcomeUnknown",
    "Receipt",
    "Refused",
    "Reject",
    "Sent",
    "Unreachable",
]
