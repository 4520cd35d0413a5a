"""The manual's clauses, in the order in which they are checked."""

from collections.abc import Iterator
from contextlib import suppress

from chargecard.clock import Clock
from chargecard.rig.conformance import cards, link
from chargecard.rig.conformance.checks import Check, run_checks
from chargecard.rig.conformance.probe import Probe, framed
from chargecard.rig.results import Result
from dcp_protocol.errors import PortError
from dcp_protocol.port import Port

_CLAUSES: tuple[Check[Probe], ...] = (
    ("3.1", "It answers at 57600 baud, 8N1", link.default_baud),
    ("3.2.2", "A reply is STX, length, status, data, BCC and ETX", link.reply_frame),
    ("3.2.1a", "Part of a frame is no command", link.part_of_a_frame),
    ("3.2.1b", "Of frames sent together, only the first is answered", link.first_frame_only),
    ("3.3.2", "A wrong BCC gets a NAK, and the resend an answer", link.nak),
    ("3.3.3a", "A long pause drops the frame", link.long_gap),
    ("3.3.3b", "A pause under 4 ms does not", link.short_gap),
    ("4.1.1a", "Each baud rate is confirmed at the old rate, then used", link.baud_rates),
    ("4.1.1b", "An unknown baud code gets 00 01", link.unknown_baud),
    ("4.1.2", "The version has its fields, 01 00 and the features 6C", link.version),
    ("4.1.3", "The buzzer command is accepted", link.buzzer),
    ("4.1.4", "The LED command is accepted", link.lights),
    ("4.1.5", "The field is switched on", link.field_on),
    ("4.1.6", "The field is switched off", link.field_off),
    ("4.2.1a", "A SAM slot gives a protocol and an ATR, or 20 02", cards.sam_power_on),
    ("4.2.1b", "Other slots get 20 03 or 10 01", cards.other_slots),
    ("4.2.2", "A SAM is powered off", cards.sam_power_off),
    ("4.2.3a", "No card is 30 05 or 30 06", cards.no_card),
    ("4.2.3b", "A wait for a card lasts its time, and ends in 30 06", cards.card_wait),
    ("4.2.3c", "A new command ends a wait, and only it is answered", cards.interrupted_wait),
    ("4.2.3d", "A card gives its type, UID and ATR", cards.activation),
    ("4.2.4a", "An APDU reaches a SAM, and an unpowered one gets 20 04", cards.sam_apdu),
    ("4.2.4b", "An APDU reaches a CPU card while the field is on", cards.card_apdu),
    ("4.3.1", "The right Mifare key is accepted, and a wrong one is not", cards.authentication),
    ("4.3.2", "A block is read, in the authenticated sector only", cards.read),
    ("4.3.3", "A block is written", cards.write),
    ("4.3.4", "A value is stored as a value block", cards.set_value),
    ("4.3.5", "A value is read, from a value block only", cards.get_value),
    ("4.3.6", "C1 adds, C0 subtracts, and the result goes where it is told", cards.change_value),
    ("3.3.3c", "Every reply comes within 1 s", link.reply_time),
)
# Nothing else can be judged on a reader that fails one of these.
_BASIC = ("3.1", "3.2.2")


def check_reader(
    port: Port, clock: Clock, *, scrap: bool = False, fixed_baud: bool = False
) -> Iterator[Result]:
    """One result a clause. A card is written to only if it is `scrap`.

    The reader is left at its default rate, with the field on and the lights off.
    """
    probe = Probe(port, clock, scrap=scrap, fixed_baud=fixed_baud)
    try:
        yield from run_checks(_CLAUSES, probe, clock, _BASIC)
    finally:
        if probe.replies:
            with suppress(PortError):
                probe.send(framed("31 90"))
                probe.send(framed("31 14 00"))
