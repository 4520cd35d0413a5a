"""Answers to reset: a contact card's ATR, or a contactless card's ATS."""

from chargecard.cards.atr import Atr, Ats, parse_atr, parse_ats
from chargecard.cards.errors import BadAtr
from chargecard.diagnose.decode.family import Frame


def decoder(protocol: str) -> "AtrDecoder":
    return AtrDecoder()


class AtrDecoder:
    def length(self, data: bytes) -> int:
        return len(data)

    def fault(self, frame: Frame) -> str | None:
        try:
            _parse(frame.data)
        except BadAtr as error:
            return str(error)
        return None

    def describe(self, frame: Frame) -> None:
        frame.direction = "response"
        frame.name = "ATS" if _is_ats(frame.data) else "ATR"
        if not frame.valid:
            return
        answer = _parse(frame.data)
        if isinstance(answer, Atr):
            _add_atr(frame, answer)
        else:
            frame.add("frame_size", answer.frame_size)
            frame.add("bit_rates", f"{answer.bit_rates:02X}")
            frame.add("frame_wait_index", answer.frame_wait_index)
            frame.add("guard_time_index", answer.guard_time_index)
            frame.add("cid", "yes" if answer.supports_cid else "no")
            frame.add("nad", "yes" if answer.supports_nad else "no")
        frame.add("historical", answer.historical.hex(" ").upper())


def _is_ats(data: bytes) -> bool:
    """An ATS starts with its own length, which is never as great as an ATR's 3B or 3F."""
    return 1 < data[0] == len(data) < 0x3B and not data[1] & 0x80


def _parse(data: bytes) -> Atr | Ats:
    return parse_ats(data) if _is_ats(data) else parse_atr(data)


def _add_atr(frame: Frame, atr: Atr) -> None:
    frame.add("convention", "inverse" if atr.inverse else "direct")
    frame.add("protocols", ", ".join(f"T={number}" for number in atr.protocols))
    for name, value in atr.interface.items():
        frame.add(name, f"{value:02X}")
    frame.add("fi", atr.fi or "reserved")
    frame.add("di", atr.di or "reserved")
    if atr.checksum is not None:
        frame.add("TCK", f"{atr.checksum:02X}")
    if card := atr.storage_card:
        frame.add("card", f"{card.name} ({card.standard_name})")
