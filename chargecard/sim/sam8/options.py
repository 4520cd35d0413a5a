"""What can differ between one SAM8 and the next."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, slots=True)
class Options:
    channels: Literal[1, 2] = 1
    antenna: Literal[1, 2] = 1  # the channel that cards are presented to
    sam_baud: Literal[9600, 19200, 38400, 56000, 115200] = 9600  # the rate at which SAMs start
    command_ms: int = 0  # how long each command takes; a long one sends BUSY meanwhile
    # The manual leaves these two open.
    short_failures: bool = False  # a failure's reply ends after its result
    repeats_index_0: bool = False  # any compact command that equals the last counts as a resend
