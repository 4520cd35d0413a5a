"""Chapter 3 and section 4.1: the line, the frame, and the reader's own commands."""

from chargecard.rig.conformance.probe import (
    BAUD_CODES,
    DEFAULT_BAUD,
    REPLY_S,
    VERSION,
    Breach,
    Probe,
    Untested,
    frame_fault,
    framed,
    shown,
)

_RF_ON = bytes.fromhex("02 00 02 31 90 A1 03")
_BAD_BCC = bytes.fromhex("02 00 02 31 11 21 03")
# An operating system and an adapter can each shift a pause, so one try in several is enough.
_TRIES = 5
_LONG_GAP_S, _SHORT_GAP_S, _GAP_LIMIT_S = 0.02, 0.001, 0.004
_NOTHING_S = 0.3


def default_baud(probe: Probe) -> str:
    baud = probe.find_baud()
    if baud is None:
        raise Breach("nothing answers; check the power, the cable and that RXD and TXD are crossed")
    if baud != DEFAULT_BAUD:
        probe.restore_baud()
        raise Breach(f"it answered at {baud}; if a host left it so, restart it and check again")
    return "the adapter echoes what is sent" if probe.port.echoes else ""


def reply_frame(probe: Probe) -> None:
    if fault := frame_fault(probe.send(VERSION)):
        raise Breach(f"the reply to a version query is wrong: {fault}")


def part_of_a_frame(probe: Probe) -> None:
    heard = probe.send(VERSION[:-2], _NOTHING_S)
    # A reader with no gap timer is still waiting, which is for 3.3.3 to report.
    probe.send(VERSION[-2:], _NOTHING_S)
    if heard:
        raise Breach(f"five bytes of a frame were answered with {shown(heard)}")


def first_frame_only(probe: Probe) -> None:
    alone = probe.send(VERSION)
    heard = probe.send(VERSION + _RF_ON) + probe.listen(_NOTHING_S)
    if heard != alone:
        what = "the second was answered too" if heard.startswith(alone) else "the first was not"
        raise Breach(f"of two frames sent together only the first must be answered, but {what}")


def nak(probe: Probe) -> None:
    for _ in range(3):
        if (heard := probe.send(_BAD_BCC)) != b"\x15":
            raise Breach(f"a wrong BCC was answered with {shown(heard)}, not 15 alone")
    probe.expect("31 11", size=None)


def long_gap(probe: Probe) -> None:
    timeout_s = probe.ask("31 11").seconds + _NOTHING_S
    if all(_send_split(probe, _LONG_GAP_S, timeout_s)[0] for _ in range(_TRIES)):
        raise Breach("a frame with a pause of 20 ms in it was answered; over 4 ms must drop it")
    probe.expect("31 11", size=None)


def short_gap(probe: Probe) -> None:
    timeout_s, dropped = probe.ask("31 11").seconds + _NOTHING_S, 0
    for _ in range(_TRIES):
        heard, gap_s = _send_split(probe, _SHORT_GAP_S, timeout_s)
        if heard and not frame_fault(heard):
            return
        dropped += gap_s < _GAP_LIMIT_S
    if dropped < 3:
        raise Untested("this computer could not time a pause under 4 ms")
    raise Breach("a frame with a pause of 1 ms in it was dropped; up to 4 ms is allowed")


def _send_split(probe: Probe, gap_s: float, timeout_s: float) -> tuple[bytes, float]:
    probe.listen(0)
    began_s = probe.clock.monotonic()
    probe.port.write(VERSION[:4])
    probe.clock.sleep(gap_s)
    probe.port.write(VERSION[4:])
    took_s = probe.clock.monotonic() - began_s
    return probe.listen(timeout_s), took_s


def reply_time(probe: Probe) -> str:
    for _ in range(10):
        probe.ask("31 11")
    measured = f"the slowest of {probe.replies} replies took {probe.slowest_s * 1000:.0f} ms"
    if probe.slowest_s > REPLY_S:
        raise Breach(measured)
    return measured


def baud_rates(probe: Probe) -> None:
    _need_own_port(probe)
    try:
        for baud, code in BAUD_CODES.items():
            probe.expect(f"30 01 {code}")
            probe.port.set_baud(baud)
            if frame_fault(probe.send(VERSION)):
                raise Breach(f"it accepted {baud} baud, and then did not answer at that rate")
    finally:
        restored = probe.restore_baud()
    if not restored:
        raise Breach("it does not return to 57600 baud; restart it")


def unknown_baud(probe: Probe) -> None:
    _need_own_port(probe)
    try:
        probe.expect("30 01 FF", "00 01")
    finally:
        probe.restore_baud()


def _need_own_port(probe: Probe) -> None:
    if probe.fixed_baud:
        raise Untested("a socket:// port cannot follow a change of rate")


def version(probe: Probe) -> str:
    info = probe.expect("31 11", size=None)
    if len(info) < 17 or len(info) != 17 + info[16]:
        raise Breach(f"{len(info)} bytes are not 8, 8, a length and that many more")
    if info[:2] != b"\x01\x00":
        raise Breach(f"the specification's version is {shown(info[:2])}, not 01 00")
    if info[2] != 0x6C:
        raise Breach(f"the feature byte is {shown(info[2:3])}, not 6C")
    return info[17:].decode("ascii", "replace")


def buzzer(probe: Probe) -> None:
    probe.expect("31 13 00 32 01")


def lights(probe: Probe) -> None:
    for bits in ("80", "40", "C0", "00"):
        probe.expect(f"31 14 {bits}")


def field_on(probe: Probe) -> None:
    probe.expect("31 90")


def field_off(probe: Probe) -> None:
    try:
        probe.expect("31 91")
    finally:
        probe.send(framed("31 90"))
