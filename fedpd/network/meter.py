"""The count of traffic."""

from dataclasses import dataclass


@dataclass
class Traffic:
    """What the clients sent each other, whichever processes host them.

    An exchange is one step in which any number of clients send, a message is one vector over one link in one
    direction, and bytes are the payload of the messages.
    """

    exchanges: int = 0
    messages: int = 0
    bytes: int = 0

    def add(self, exchanges: int, messages: int, bytes_each: int) -> None:
        if messages:
            self.exchanges += exchanges
            self.messages += messages
            self.bytes += messages * bytes_each
