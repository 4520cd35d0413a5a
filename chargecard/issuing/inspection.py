"""Reading what a card shows to anyone. Nothing here changes a card or reads its holder's file."""

from collections.abc import Callable
from typing import Any, TypeVar

from billing.money import format_money
from chargecard.cards.errors import NoApplication, NoGreyLock, StatusError
from chargecard.cards.keys import Keys
from chargecard.cards.profile import MifareProfile, PurseProfile
from chargecard.cards.purse import Purse
from chargecard.cards.results import LockStatus, LogEntry
from chargecard.issuing.journal import shown_time
from chargecard.issuing.purse import Pin
from chargecard.issuing.stored_value import read_record
from chargecard.readers.contract import Card, CardKind, Reader

View = dict[str, Any]
T = TypeVar("T")

_FIELDS = (
    *("number", "serial", "issuer", "valid_from", "valid_until", "balance"),
    *("locked", "locked_by", "locked_at", "counter", "log"),
)


def inspect_card(
    reader: Reader,
    card: Card,
    purse: PurseProfile,
    mifare: MifareProfile,
    keys: Keys | None = None,
    pin: Pin | None = None,
) -> View:
    """Every kind of card gives the same keys. What it does not show is None."""
    uid, notes = card.uid.hex().upper(), list[str]()
    view: View = {"kind": "other", "uid": uid, **dict.fromkeys(_FIELDS), "number": uid}
    if card.kind is CardKind.MIFARE:
        view |= {"kind": "mifare"} | _stored_value(reader, card, mifare, keys, notes)
    elif card.kind is not CardKind.OTHER:
        view |= _purse(Purse(reader.card_apdu, purse), purse, pin, notes)
    return view | {"notes": notes}


def _stored_value(
    reader: Reader, card: Card, profile: MifareProfile, keys: Keys | None, notes: list[str]
) -> View:
    record = read_record(reader, card.uid, keys, profile) if keys else None
    if record is None:
        notes.append("no stored value under these keys" if keys else "give --keys for its balance")
        return {}
    return {
        "kind": "stored_value",
        "serial": record.number,
        "balance": format_money(record.balance * profile.unit),
        "counter": record.counter,
        **_lock(record.locked, record.terminal_id, record.when),
    }


def _purse(purse: Purse, profile: PurseProfile, pin: Pin | None, notes: list[str]) -> View:
    try:
        info = purse.select()
    except NoApplication:
        notes.append(f"it has no application {profile.application.hex().upper()}")
        return {}
    if pin:
        pin.present(purse)

    def shown(what: str, read: Callable[[], T]) -> T | None:
        try:
            return read()
        except StatusError as error:
            notes.append(f"the {what} is not shown: {error}")
            return None

    view: View = {
        "kind": "purse",
        "number": info.number,
        "serial": info.number,
        "issuer": info.issuer.hex().upper(),
        "valid_from": info.start.isoformat(),
        "valid_until": info.expiry.isoformat(),
        "balance": shown("balance", lambda: format_money(purse.balance() * profile.unit)),
        "log": shown("log", lambda: [_log_line(entry, profile) for entry in purse.log()]),
    }
    return view | (shown("lock", lambda: _grey_lock(purse, notes)) or {})


def _grey_lock(purse: Purse, notes: list[str]) -> View:
    try:
        proof = purse.lock_proof()
    except NoGreyLock:
        notes.append("it has no grey lock, so it can only prepay")
        proof = None
    if proof is None:
        return {"locked": False}
    return _lock(proof.status is LockStatus.LOCKED, proof.terminal_id, proof.when)


def _lock(locked: bool, terminal_id: bytes, when: bytes) -> View:
    if not locked:
        return {"locked": False}
    return {"locked": True, "locked_by": terminal_id.hex().upper(), "locked_at": shown_time(when)}


def _log_line(entry: LogEntry, profile: PurseProfile) -> View:
    names = {
        profile.load_type: "load",
        profile.purchase_type: "purchase",
        profile.lock_type: "lock",
        profile.debit_type: "debit",
        profile.unlock_type: "unlock",
    }
    return {
        "time": shown_time(entry.when),
        "type": names.get(entry.type, f"{entry.type:02X}"),
        "amount": format_money(entry.amount * profile.unit),
        "terminal": entry.terminal_id.hex().upper(),
        "counter": entry.seq,
    }
