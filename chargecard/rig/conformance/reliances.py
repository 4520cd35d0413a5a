"""What the drivers rely on and no manual promises. These go through the driver, on any family.

Where one fails:

R1   The link gets back in step slowly, or not at all.
R2   A card that left passes for one that refused.
R3   A resting card stops its own charge.
R4   Type B cards do not work.
R5   No card can be locked.
R6   Mifare cards are refused.
R7   No Mifare write can be confirmed.
R8   A reader's restart goes unnoticed.
R9   SAM commands are refused.
R10  A purse is known only by its UID.
R11  Taps fail.
"""

import math
from collections.abc import Callable
from contextlib import suppress

from chargecard.cards.errors import StatusError
from chargecard.cards.purse import select_application
from chargecard.readers.contract import (
    AuthenticationFailed,
    CardKind,
    ReaderError,
    ReaderOffline,
    SamNotPowered,
)
from chargecard.rig.conformance.checks import Check
from chargecard.rig.conformance.probe import Breach, Untested
from chargecard.rig.conformance.stand import CPU_CARDS, SELECT_MF, Stand

_READ_TERMINAL_ID = bytes.fromhex("00B0960006")
_TRANSPORT_KEY = b"\xff" * 6
_POLLS = 20
_PAUSE_S = 6.0  # a SAM8 cuts its field after 5 s unless it is told not to


def same_version(stand: Stand) -> str:
    seen = set()
    for _ in range(10):
        reader = stand.reader
        with stand.timing("version query"):
            seen.add(reader.version())
    if len(seen) > 1:
        raise Breach(f"ten version queries got {len(seen)} different answers")
    return seen.pop()


def empty_field(stand: Stand) -> None:
    if stand.look():
        raise Untested("take the card away")
    for _ in range(_POLLS):
        with stand.timing("poll, no card"):
            if stand.reader.find_card():
                raise Breach("a card was found in the empty field")
    try:
        answer = stand.reader.card_apdu(SELECT_MF, harmless=True)
    except ReaderOffline:
        raise
    except ReaderError:
        return
    raise Breach(f"with no card an APDU got {answer[-2:].hex().upper()}, as if a card had refused")


def resting_card(stand: Stand) -> str:
    card, missed = stand.card(), 0
    for _ in range(_POLLS):
        with stand.timing("poll, card resting"):
            again = stand.find()
        missed += again is None or again.uid != card.uid
    if missed:
        raise Breach(f"{missed} of {_POLLS} polls missed it; is it flat on the reader, and alone?")
    if not card.uid:
        return "a CPU card that was active already, seen by its answer to SELECT"
    return f"{card.kind}, with a UID of {len(card.uid)} bytes"


def type_b(stand: Stand) -> None:
    stand.card(CardKind.TYPE_B, lacking="a type B card")
    stand.card_apdu(SELECT_MF, harmless=True)


def plain_tag(stand: Stand) -> None:
    stand.card(CardKind.OTHER, lacking="an NTAG or Ultralight tag")
    with suppress(ReaderError):
        if stand.reader.card_apdu(SELECT_MF, harmless=True)[-2] in (0x90, 0x61):
            raise Breach("the card takes APDUs, but the reader gave no sign of it")


def _open_sector(stand: Stand) -> None:
    """Leaves sector 1 of a blank card open."""

    def opens() -> bool:
        stand.card(CardKind.MIFARE, lacking="a blank Mifare Classic card")
        try:
            with stand.timing("Mifare: authenticate"):
                stand.reader.authenticate(4, _TRANSPORT_KEY)
        except ReaderOffline:
            raise
        except ReaderError:
            return False
        return True

    if opens():
        return
    if stand.plan.config.driver == "dcp" and "reader.dialect" not in stand.settings:
        other = "zlg" if stand.plan.config.options.get("dialect") == "c2" else "c2"
        stand.open(dialect=other)
        with suppress(ReaderOffline):  # a reader may ignore a command that it does not know
            if opens():
                stand.settings["reader.dialect"] = other
                return
        stand.open()
    raise Untested("the transport key was refused; is the card blank?")


def _read(stand: Stand, block: int) -> bytes:
    with stand.timing("Mifare: read"):
        return stand.reader.read_block(block)


def _active_card(stand: Stand) -> Callable[[], object]:
    """Returns a read whose answer shows whether the card has been reset since."""
    if stand.card(*CPU_CARDS, CardKind.MIFARE).kind is CardKind.MIFARE:
        _open_sector(stand)
        return lambda: _read(stand, 4)
    with suppress(StatusError):
        select_application(stand.card_apdu, stand.profile.application)
    get_balance = bytes([0x80, 0x5C, 0x00, stand.profile.p2, 0x04])
    return lambda: stand.card_apdu(get_balance, harmless=True)


def card_stays_active(stand: Stand) -> None:
    def use_sam() -> None:
        with suppress(Untested):
            stand.reset_sam()
            stand.sam.select_master_file()

    read = _active_card(stand)
    before = read()
    disturbances: dict[str, Callable[[], object]] = {
        "a version query": stand.reader.version,
        "the lights": stand.signal,
        "commands to the SAM": use_sam,
        f"a pause of {_PAUSE_S:.0f} s": lambda: stand.clock.sleep(_PAUSE_S),
    }
    for what, disturb in disturbances.items():
        disturb()
        with suppress(ReaderError):
            if read() == before:
                continue
        raise Breach(f"after {what} the card was no longer active")


def sector_change(stand: Stand) -> None:
    _open_sector(stand)
    for block in (8, 8, 4):
        try:
            stand.reader.authenticate(block, _TRANSPORT_KEY)
        except AuthenticationFailed:
            raise Breach(f"sector {block // 4} did not open; is the whole card blank?") from None
    _read(stand, 4)


def read_after_write(stand: Stand) -> None:
    _open_sector(stand)
    if not stand.plan.scrap:
        raise Untested("it writes to the card: give --scrap-card")
    before = _read(stand, 4)
    try:
        for data in (bytes(byte ^ 0xFF for byte in before), before):
            with stand.timing("Mifare: write"):
                stand.reader.write_block(4, data)
            if _read(stand, 4) != data:
                raise Breach("a block read differently from what had just been written")
        stand.reader.write_block(4, before)
        stand.reader.authenticate(8, _TRANSPORT_KEY)
    finally:
        with suppress(Breach, Untested, ReaderError):
            _open_sector(stand)
            stand.reader.write_block(4, before)


def sam_power(stand: Stand) -> None:
    stand.reset_sam()
    slot = stand.profile.sam_slot
    stand.sam_apdu(slot, SELECT_MF, harmless=True)
    stand.reader.sam_power_off(slot)
    with suppress(SamNotPowered):
        stand.reader.sam_apdu(slot, SELECT_MF, harmless=True)
        raise Breach("the SAM still answers after it was powered off")


def sam_keeps_its_place(stand: Stand) -> None:
    def where() -> bytes:
        return stand.sam_apdu(stand.profile.sam_slot, _READ_TERMINAL_ID, harmless=True)

    stand.reset_sam()
    after_reset = where()
    with suppress(StatusError):
        stand.sam.select_application()
    if where() == after_reset:
        raise Untested("this SAM answers alike in its master file and in the application")
    stand.idle()
    for slot in {1, 2} - {stand.profile.sam_slot}:
        with suppress(ReaderError):
            stand.reader.sam_power_on(slot)
    if where() == after_reset:
        raise Breach("polls, lights or a reset of the other slot have reset the SAM")


def reply_time(stand: Stand) -> str:
    chips = {name: max(times) for name, times in stand.times.items() if times and ":" in name}
    if not chips:
        raise Untested("fit a SAM, or lay a card on the reader")
    name = max(chips, key=chips.__getitem__)
    took_ms, timeout_ms = round(chips[name] * 1000), stand.timeout_ms
    # Chips slow down with a weak field and with wear, so leave as much again.
    if timeout_ms and 2 * took_ms > timeout_ms:
        stand.settings["reader.reply_timeout_ms"] = min(math.ceil(took_ms / 250) * 500, 30_000)
    measured = f"the slowest was {name}, in {took_ms} ms"
    if timeout_ms and took_ms > timeout_ms:
        raise Breach(f"{measured}; raise reader.reply_timeout_ms from {timeout_ms}")
    return measured


RELIANCES: tuple[Check[Stand], ...] = (
    ("R1", "Each version query gets the same answer", same_version),
    ("R2", "With no card, polls find none and an APDU fails", empty_field),
    ("R3", "Every poll finds a resting card", resting_card),
    ("R4", "A type B card is found, and takes APDUs", type_b),
    ("R5", "A card stays active through other commands and a pause", card_stays_active),
    ("R6", "One Mifare sector opens after another, with no new activation", sector_change),
    ("R7", "After a write, the block can be read and another sector opened", read_after_write),
    ("R8", "A SAM with no power can be told from one that answers", sam_power),
    ("R9", "A SAM keeps its place through polls, lights and the other slot", sam_keeps_its_place),
    ("R10", "A card that is reported as a plain tag takes no APDUs", plain_tag),
)
# It judges the times of all the others.
REPLY_TIME: Check[Stand] = ("R11", "Cards and SAMs answer within the reply timeout", reply_time)
