"""Faults: what can go wrong, when it is to happen, and how often it has."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from chargecard.errors import UsageError
from chargecard.sim.bay import OPERATIONS, Bay, Operation, Target, VirtualCard
from chargecard.sim.contract import Silent
from chargecard.sim.device import Intent
from chargecard.sim.mifare import MifareClassic

_MAX_ARMED = 1000
_MAX_COUNT = 1_000_000
_MAX_DELAY_MS = 3_600_000


class FaultKind(StrEnum):
    # On a serial line.
    COMMAND_LOST = "command_lost"
    COMMAND_DAMAGED = "command_damaged"
    COMMAND_SPLIT = "command_split"
    COMMAND_LATE = "command_late"
    COMMAND_REPEATED = "command_repeated"
    REPLY_LOST = "reply_lost"
    REPLY_DAMAGED = "reply_damaged"
    REPLY_SPLIT = "reply_split"
    REPLY_LATE = "reply_late"
    REPLY_REPEATED = "reply_repeated"
    NAK = "nak"
    NOISE = "noise"
    IGNORED = "ignored"
    RESTART_BEFORE = "restart_before"
    RESTART_AFTER = "restart_after"
    UNPLUG_BEFORE = "unplug_before"
    UNPLUG_AFTER = "unplug_after"
    # At the card or SAM, on any reader.
    MISSED_POLL = "missed_poll"
    PULL_BEFORE = "pull_before"
    PULL_AFTER = "pull_after"
    SWAP = "swap"
    TORN_WRITE = "torn_write"
    WRONG_MAC = "wrong_mac"
    NO_STATUS_WORD = "no_status_word"
    SAM_LOSES_LOCK = "sam_loses_lock"
    HALF_ACTIVATION = "half_activation"
    ANSWER_LOST = "answer_lost"

    @classmethod
    def named(cls, name: str) -> "FaultKind":
        try:
            return cls(name.lower().replace("-", "_"))
        except ValueError:
            raise UsageError(f"fault: {name!r} is unknown; use one of {', '.join(cls)}") from None


_KINDS = tuple(FaultKind)
LINE_FAULTS = _KINDS[: _KINDS.index(FaultKind.MISSED_POLL)]
CARD_FAULTS = _KINDS[len(LINE_FAULTS) :]

# Where an answer holds a MAC that the other party checks: its last byte, from the data's end.
_MAC_ENDS = {
    bytes.fromhex(prefix): end
    for prefix, end in {
        "E07C": -1,  # GREY LOCK: GTAC, MAC2
        "E040": -1,  # INIT SAM FOR GREY LOCK: MAC1
        "E044": -5,  # GREY DEBIT: GMAC, SAMTAC
        "E046": -5,
        "8054": -1,  # DEBIT FOR PURCHASE: TAC, MAC2
        "8070": -1,
        "0088": -1,  # INTERNAL AUTHENTICATE
    }.items()
}
_WRITES = ("write", "increment", "decrement", "restore", "transfer")


@dataclass(frozen=True, slots=True)
class Fault:
    """Strikes the `nth` command that matches, and `times` - 1 matching ones after it.

    A command matches if the fault can apply to it and it meets each condition given: an `apdu`
    prefix, an `operation`, a `target`, and being at least exchange number `exchange`, where 1
    is the first after the fault is injected.

    `at_byte` says where to lose, damage, split, repeat or tear, and wraps round; without it a
    whole frame is lost or repeated. `delay_ms` is how late, how long a gap, or how long unplugged.
    `card` is what a swap leaves on the reader.
    """

    kind: FaultKind
    apdu: bytes | None = None
    operation: str | None = None
    target: Target | None = None
    exchange: int = 1
    nth: int = 1
    times: int = 1
    at_byte: int | None = None
    delay_ms: int | None = None
    card: VirtualCard | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", FaultKind.named(self.kind))
        if self.operation not in (None, *OPERATIONS):
            raise UsageError(
                f"operation: {self.operation!r} is unknown; use one of {', '.join(OPERATIONS)}"
            )
        if self.target not in (None, "card", "sam"):
            raise UsageError(f"target: {self.target!r} is unknown; use card or sam")
        for name in ("exchange", "nth", "times"):
            if not 1 <= getattr(self, name) <= _MAX_COUNT:
                raise UsageError(f"{name}: use a number from 1 to {_MAX_COUNT}")
        if not 0 <= (self.delay_ms or 0) <= _MAX_DELAY_MS:
            raise UsageError(f"delay_ms: use a number from 0 to {_MAX_DELAY_MS}")
        if (self.kind == FaultKind.SWAP) != (self.card is not None):
            raise UsageError("card: a swap needs the card to swap in, and no other fault takes one")

    @property
    def selective(self) -> bool:
        """Whether it asks for some kind of card or SAM command."""
        return self.apdu is not None or self.operation is not None or self.target is not None

    def selects(self, intent: Intent | None) -> bool:
        if intent is None:
            return not self.selective
        return (
            self.target in (None, intent.target)
            and self.operation in (None, intent.name)
            and (self.apdu is None or (intent.name == "apdu" and intent.apdu.startswith(self.apdu)))
        )


@dataclass(slots=True, eq=False)
class _Armed:
    fault: Fault
    from_exchange: int
    matched: int = 0


class Faults:
    """The faults that wait for one reader. `fired` counts those that struck, by kind.

    An exchange is one frame from the host; with no serial line, one card or SAM operation.
    """

    def __init__(self, bay: Bay, *, serial: bool = True) -> None:
        self.fired: Counter[FaultKind] = Counter()
        self.exchanges = 0
        self._bay = bay
        self.serial = serial
        self._on_line: list[_Armed] = []
        self._on_card: list[_Armed] = []
        bay.interfere = self._interfere

    def inject(self, fault: Fault) -> None:
        on_line = fault.kind in LINE_FAULTS
        if on_line and not self.serial:
            raise UsageError(
                f"fault: {fault.kind} needs a serial line; use one of {', '.join(CARD_FAULTS)}"
            )
        if len(self._on_line) + len(self._on_card) >= _MAX_ARMED:
            raise UsageError(f"fault: {_MAX_ARMED} are waiting already; clear them first")
        armed = _Armed(fault, self.exchanges + fault.exchange)
        (self._on_line if on_line else self._on_card).append(armed)

    def clear(self) -> None:
        """Forget the faults that have yet to strike."""
        self._on_line.clear()
        self._on_card.clear()

    @property
    def pending(self) -> list[Fault]:
        return [armed.fault for armed in self._on_line + self._on_card]

    def on_line(self, intent: Callable[[], Intent | None], *, continued: bool) -> Fault | None:
        """Count a frame from the host, and return the line fault for it. The line fires that.

        A frame that comes in pieces counts at its first, but shows its intent only at its last.
        """
        self.exchanges += not continued
        if not self._on_line:
            return None
        asked = intent() if any(armed.fault.selective for armed in self._on_line) else None
        return self._choose(
            self._on_line, lambda fault: fault.selects(asked) and (fault.selective or not continued)
        )

    def _choose(self, waiting: list[_Armed], matches: Callable[[Fault], bool]) -> Fault | None:
        """One fault a command: another that is due as well strikes the next that it matches."""
        chosen = None
        for armed in waiting:
            if self.exchanges >= armed.from_exchange and matches(armed.fault):
                if armed.matched + 1 < armed.fault.nth:
                    armed.matched += 1
                elif chosen is None:
                    armed.matched += 1
                    chosen = armed
        if chosen is None:
            return None
        if chosen.matched + 1 == chosen.fault.nth + chosen.fault.times:
            waiting.remove(chosen)
        return chosen.fault

    def _interfere(self, operation: Operation, run: Callable[[], bytes]) -> bytes:
        if not self.serial:
            self.exchanges += 1
        if not self._on_card:
            return run()
        intent = Intent(operation.target, operation.name, operation.data)
        fault = self._choose(
            self._on_card, lambda fault: fault.selects(intent) and self._applies(fault, operation)
        )
        return run() if fault is None else self._strike(fault, operation, run)

    def _applies(self, fault: Fault, operation: Operation) -> bool:
        match fault.kind:
            case FaultKind.MISSED_POLL | FaultKind.HALF_ACTIVATION:
                return operation.name == "activate"
            case FaultKind.ANSWER_LOST:
                return operation.target == "card" and operation.name != "activate"
            case FaultKind.TORN_WRITE:
                chip, block = operation.chip, operation.block
                return (
                    operation.name in _WRITES
                    and isinstance(chip, MifareClassic)
                    and block in range(len(chip.blocks))
                )
            case FaultKind.WRONG_MAC:
                known = fault.apdu is not None or operation.data[:2] in _MAC_ENDS
                return operation.name == "apdu" and known
            case FaultKind.NO_STATUS_WORD:
                return operation.name == "apdu"
            case FaultKind.SAM_LOSES_LOCK:
                return operation.target == "sam" and hasattr(operation.chip, "lose_lock")
            case _:
                return self._bay.card is not None

    def _strike(self, fault: Fault, operation: Operation, run: Callable[[], bytes]) -> bytes:
        if fault.kind == FaultKind.WRONG_MAC:
            return self._spoil_mac(operation, run())
        if fault.kind == FaultKind.TORN_WRITE:
            self._tear(fault, operation, run)
        self.fired[fault.kind] += 1
        self._bay.mishaps += fault.kind in (FaultKind.MISSED_POLL, FaultKind.HALF_ACTIVATION)
        match fault.kind:
            case FaultKind.MISSED_POLL | FaultKind.TORN_WRITE:
                raise Silent("the card did not answer")
            case FaultKind.HALF_ACTIVATION:
                if held := self._bay.rf.addressed:
                    held.last_step_lost = True
            case FaultKind.ANSWER_LOST:
                run()
                raise Silent("the card's answer was lost")
            case FaultKind.NO_STATUS_WORD:
                run()
                return b""
            case FaultKind.PULL_AFTER:
                try:
                    answer = run()
                finally:
                    self._bay.remove()
                if operation.target == "card":
                    raise Silent("the card has left")
                return answer
            case FaultKind.SAM_LOSES_LOCK:
                operation.chip.lose_lock()  # type: ignore[union-attr]
            case _ if fault.card is not None:
                self._bay.present(fault.card)
            case _:
                self._bay.remove()
        return run()

    def _spoil_mac(self, operation: Operation, answer: bytes) -> bytes:
        at = len(answer) - 2 + _MAC_ENDS.get(operation.data[:2], -1)
        if at < 0:
            return answer
        # Damage is not the same twice running: nothing could tell that from a true MAC.
        mask = 0xFF - self.fired[FaultKind.WRONG_MAC] % 0xFF
        self.fired[FaultKind.WRONG_MAC] += 1
        return answer[:at] + bytes([answer[at] ^ mask]) + answer[at + 1 :]

    def _tear(self, fault: Fault, operation: Operation, run: Callable[[], bytes]) -> None:
        card, block = operation.chip, operation.block
        assert isinstance(card, MifareClassic) and block is not None
        old = card.blocks[block]
        run()
        cut = 8 if fault.at_byte is None else fault.at_byte % 16
        card.blocks[block] = card.blocks[block][:cut] + old[cut:]
        self._bay.remove()
