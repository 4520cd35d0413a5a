"""All that a tester does to an emulator. The HTTP API and the command line are thin over it."""

import hashlib
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from decimal import Decimal
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from billing.spelling import nearest
from chargecard.cards.errors import CardError
from chargecard.cards.mifare import SoftwareKeys, ValueCard
from chargecard.cards.profile import MifareProfile
from chargecard.clock import Clock
from chargecard.errors import UsageError
from chargecard.sim import builtin, state
from chargecard.sim.bay import Operation, Target, VirtualCard, kind_of
from chargecard.sim.bench import Emulator
from chargecard.sim.cable import Cable
from chargecard.sim.faults import Fault, FaultKind
from chargecard.sim.judge import Finding, Judge, Offence
from chargecard.sim.mifare import MifareClassic, Refused
from chargecard.sim.purse import VirtualPurse
from chargecard.sim.sam import VirtualSam

Json = dict[str, Any]

_KINDS = (*builtin.CARD_KINDS, "ntag")
_FEN = Decimal("0.01")
_YUAN = re.compile(r"[0-9]{1,12}(\.[0-9]{1,6})?")
_NAME: TypeAdapter[str] = TypeAdapter(state.CardName)


class Control:
    """Safe to call from any thread. Methods answer with JSON values, or raise `UsageError`.

    Cards have names. The name of a built-in kind, such as `purse`, makes that card when it is
    first used. Money is a decimal string in yuan.
    """

    def __init__(
        self, emulator: Emulator, clock: Clock, *, random: Callable[[int], bytes] = os.urandom
    ) -> None:
        self.emulator = emulator
        self.judge = Judge(emulator, clock)
        self._bay = emulator.bay
        self._random = random
        self._cards: dict[str, VirtualCard] = {}
        self._path: Path | None = None
        self._saved: Json = {}

    def card(self, name: str) -> VirtualCard:
        """The virtual card itself."""
        with self._bay.lock:
            if name not in self._cards:
                if name not in _KINDS:
                    known = ", ".join(dict.fromkeys([*_KINDS, *self._cards][:30]))
                    meant = nearest(name, [*_KINDS, *self._cards])
                    cure = (
                        f"did you mean {meant}?" if meant else f"create it, or use one of {known}"
                    )
                    raise UsageError(f"there is no card {name!r}; {cure}")
                self.create(name, name)
            return self._cards[name]

    def create(
        self,
        name: str,
        kind: str = "purse",
        balance: str | None = None,
        fields: Mapping[str, Any] | None = None,
    ) -> Json:
        """Make a card, in place of any of that name. `fields` go to `builtin.make_card`."""
        try:
            _NAME.validate_python(name)
        except ValidationError:
            raise UsageError("name: use 1 to 64 letters, digits, dots and dashes") from None
        given = dict(fields or {})
        if "random" in given or "kind" in given or "balance" in given:
            raise UsageError("fields: give kind and balance by themselves, and random not at all")
        if name != kind:
            given.setdefault(
                "uid", hashlib.sha256(name.encode()).digest()[: 7 if kind == "ntag" else 4]
            )
        card = self._make(kind, given)
        if balance is not None:
            unit = card.memory.profile.unit if isinstance(card, VirtualPurse) else _FEN
            given["balance"] = _units(balance, unit)
            card = self._make(kind, given)
        with self._changing():
            if name not in self._cards and len(self._cards) >= state.MAX_CARDS:
                raise UsageError(f"there are {state.MAX_CARDS} cards already; use a name again")
            if self._cards.get(name) in self._bay.cards:
                self._bay.remove(self._cards[name])
            self._cards[name] = card
            return self._describe(name)

    def present(self, card: str) -> Json:
        """`a+b` holds two cards up together. The answer describes the first."""
        names = card.split("+")
        with self._changing():
            self._bay.present(*map(self.card, names))
            return self._describe(names[0])

    def remove(self, card: str | None = None) -> Json:
        """Take away the card named, or all of them."""
        with self._changing():
            if card is not None and self._cards.get(card) not in self._bay.cards:
                raise UsageError(f"card: {card!r} is not on the reader; leave it out to remove all")
            name = card or self._present()
            self._bay.remove(None if card is None else self._cards[card])
            return {"removed": name}

    def cards(self) -> Json:
        with self._bay.lock:
            cards = [self._describe(name) for name in self._cards]
        return {"cards": cards, "kinds": list(_KINDS)}

    def fault(
        self,
        kind: str,
        apdu: str | None = None,
        operation: str | None = None,
        target: Target | None = None,
        exchange: int = 1,
        nth: int = 1,
        times: int = 1,
        at_byte: int | None = None,
        delay_ms: int | None = None,
        card: str | None = None,
    ) -> Json:
        """Inject a `Fault`. `apdu` is hex, and `card` a name."""
        try:
            prefix = None if apdu is None else bytes.fromhex(apdu)
        except ValueError:
            raise UsageError("apdu: give the first bytes in hex, as in E07E") from None
        when = (prefix, operation, target, exchange, nth, times)
        with self._changing():
            known = dict(self._cards)
            try:
                other = None if card is None else self.card(card)
                fault = Fault(FaultKind.named(kind), *when, at_byte, delay_ms, other)
                self.emulator.faults.inject(fault)
            except UsageError:
                self._cards = known  # naming a built-in card has made it
                raise
            return {"pending": self._pending()}

    def restart(self) -> Json:
        """Cut the reader's power for a moment."""
        with self._changing():
            self.emulator.restart()
        return {"restarted": True}

    def unplug(self) -> Json:
        with self._changing():
            self._cable().unplug()
        return {"plugged": False}

    def plug(self) -> Json:
        with self._changing():
            self._cable().plug()
        return {"plugged": True}

    def clear(self) -> Json:
        """Forget faults, waiting or fired, and findings. The cards stay as they are."""
        with self._changing():
            self.emulator.faults.clear()
            self.emulator.faults.fired.clear()
            self.judge.clear()
        return {"cleared": True}

    def report(self) -> Json:
        """The judge's verdict on the host, and the state of the reader and its faults."""
        bay, faults = self._bay, self.emulator.faults
        with bay.lock:
            findings, counts = self.judge.findings(), self.judge.counts()
            # The judge sees only blocks; whether they mean "locked" takes the keys to tell.
            for card in self._cards.values():
                if isinstance(card, MifareClassic) and _contents(card)["locked"]:
                    detail = f"card {card.uid.hex().upper()} is still locked"
                    findings.append(Finding(Offence.CARD_LEFT_LOCKED, faults.exchanges, detail))
                    counts[Offence.CARD_LEFT_LOCKED] += 1
            return {
                "driver": self.emulator.driver,
                "ok": not findings,
                "findings": [asdict(finding) for finding in findings],
                "offences": dict(counts),
                "exchanges": faults.exchanges,
                "fired": dict(faults.fired),
                "pending": self._pending(),
                "present": self._present(),
                "green": bay.green,
                "red": bay.red,
                "beeps": [{"duration_ms": ms, "times": times} for ms, times in bay.beeps],
                "flashes": bay.flashes,
                "display": bay.display,
            }

    def load(self, path: Path) -> None:
        """Take cards and SAMs from a state file, if there is one yet."""
        saved = state.load(path)
        if saved is None:
            return
        cards = {name: self._restore(path, f"cards.{name}", d) for name, d in saved.cards.items()}
        sams = {slot: self._restore(path, f"sams.{slot}", d) for slot, d in saved.sams.items()}
        present = saved.present.split("+") if saved.present else []
        if not cards.keys() >= set(present):
            raise UsageError(f"{path}: present: there is no card {saved.present}; set it to null")
        with self._changing():
            self._cards |= cards
            for slot, sam in sams.items():
                self._bay.insert_sam(slot, sam)
            if present:
                self._bay.present(*(cards[name] for name in present))

    def keep(self, path: Path) -> None:
        """Write a state file now, and after each change before the host hears of it."""
        with self._changing():
            if self._path is None:
                self._bay.after.append(self._save_after)
                self._bay.on_change.append(self._save)
            self._path, self._saved = path, {}

    def _make(self, kind: str, fields: Json) -> VirtualCard:
        if kind == "ntag":
            return builtin.make_tag(**fields)
        return builtin.make_card(kind, random=self._random, **fields)

    def _restore(self, path: Path, place: str, dump: Json) -> Any:
        try:
            chip = builtin.restore(dump, random=self._random)
        except UsageError as error:
            raise UsageError(f"{path}: {place}: {error}; mend it, or name a new file") from None
        if isinstance(chip, VirtualSam) != place.startswith("sams."):
            raise UsageError(f"{path}: {place}: a {dump['kind']} does not belong here; move it")
        return chip

    def _save_after(self, operation: Operation) -> None:
        dump = operation.chip.dump()
        if operation.slot is not None:
            saved = self._saved.get("sams", {}).get(operation.slot)
        else:
            saved = self._saved.get("cards", {}).get(self._name(operation.chip))
        if dump != saved:
            self._save()

    def _save(self) -> None:
        now = {
            "present": self._present(),
            "cards": {name: card.dump() for name, card in self._cards.items()},
            "sams": {slot: sam.dump() for slot, sam in self._bay.sams.items()},
        }
        if self._path and now != self._saved:
            state.save(self._path, now)
            self._saved = now

    @contextmanager
    def _changing(self) -> Iterator[None]:
        with self._bay.lock:
            yield
            self._bay.notify()

    def _cable(self) -> Cable:
        if self.emulator.cable is None:
            raise UsageError(f"{self.emulator.driver} has no serial line; use restart instead")
        return self.emulator.cable

    def _present(self) -> str | None:
        names = [self._name(card) for card in self._bay.cards]
        return "+".join(filter(None, names)) or None

    def _name(self, chip: object) -> str | None:
        return next((name for name, card in self._cards.items() if card is chip), None)

    def _pending(self) -> list[str]:
        return [str(fault.kind) for fault in self.emulator.faults.pending]

    def _describe(self, name: str) -> Json:
        card = self._cards[name]
        return {
            "name": name,
            "type": str(kind_of(card)),
            "uid": card.uid.hex().upper(),
            "present": card in self._bay.cards,
            **_contents(card),
        }


def _units(yuan: str, unit: Decimal) -> int:
    if not _YUAN.fullmatch(yuan) or Decimal(yuan) % unit:
        raise UsageError(f"balance: {yuan!r} is wrong; give yuan in steps of {unit}, as in 12.50")
    return int(Decimal(yuan) / unit)


def _contents(card: VirtualCard) -> Json:
    if isinstance(card, VirtualPurse):
        memory = card.memory
        balance = memory.balance * memory.profile.unit
        return {
            "number": memory.serial.hex().upper(),
            "balance": f"{balance:f}",
            "locked": memory.locked,
        }
    if isinstance(card, MifareClassic):
        # A copy, since authenticating to the card itself would disturb the host.
        blocks, profile = builtin.DirectBlocks(MifareClassic.restore(card.dump())), MifareProfile()
        try:
            record = ValueCard(
                blocks, card.uid, SoftwareKeys(builtin.TEST_KEYS, profile), profile
            ).read()
        except (Refused, CardError):
            pass
        else:
            return {
                "number": record.number,
                "balance": f"{record.balance * _FEN:f}",
                "locked": record.locked,
            }
    return {"number": None, "balance": None, "locked": False}
