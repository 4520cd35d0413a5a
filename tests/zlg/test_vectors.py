"""The example frames of the two manuals."""

import csv
from pathlib import Path

import pytest

from chargecard.diagnose.decode.capture import decode_text
from chargecard.readers.zlg import (
    Antenna,
    CardProtocol,
    Framing,
    Interface,
    Request,
    RequestB,
    SamBaud,
    WorkMode,
    Zlg600a,
    Zsn603,
    frames,
)
from chargecard.readers.zlg.values import Detection, TypeACard, TypeBCard
from chargecard.sim.bench import Bench
from chargecard.sim.clock import SimClock
from chargecard.sim.mifare import MifareClassic
from dcp_protocol.errors import ProtocolError
from tests.zlg.benches import Script

h = bytes.fromhex
FILES = {
    "zlg600a-classic": (Zlg600a, Framing.CLASSIC),
    "zlg600a-addressed": (Zlg600a, Framing.ADDRESSED),
    "zsn603": (Zsn603, Framing.ADDRESSED),
}
UID, KEY, AES = h("14181CEB"), b"\xff" * 6, b"\xff" * 16
S50 = TypeACard(4, 8, UID)
CARD_B = TypeBCard(h("70053407"), bytes(4), h("0081C100"))
DETECTED = Detection(Antenna.BOTH, S50, h("14181CEBFB88040047C12437E1001106"))
SELECT = h("00A40000023F0000")
FCI = h("6F15840E315041592E5359532E4444463031A5038801019000")
ATR = h("3B69000057443751BACB181835")
FAST = SamBaud.BAUD_38400

# By section, without the chapter: the call, and what it returns.
SHARED = {
    "1.2": (lambda m: m.configure(), None),
    "1.3": (lambda m: m.sleep(), None),
    "1.4": (lambda m: m.set_protocol(CardProtocol.TYPE_B), None),
    "1.5": (lambda m: m.load_key(1, KEY), None),
    "1.6": (lambda m: m.write_register(0x12, 0x3F), None),
    "1.7": (lambda m: m.read_register(0x12), 0x3F),
    "1.9": (lambda m: m.set_antenna(Antenna.TX2), None),
    "1.14": (lambda m: m.read_eeprom(8, 8), bytes(8)),
    "1.15": (lambda m: m.write_eeprom(2, b"\xff" * 4), None),
    "2.1": (lambda m: m.mifare.request(), 4),
    "2.2": (lambda m: m.mifare.anticollision(), UID),
    "2.3": (lambda m: m.mifare.select(UID), 8),
    "2.4": (lambda m: m.mifare.halt(), None),
    "2.5": (lambda m: m.mifare.authenticate(4, UID, 1), None),
    "2.6": (lambda m: m.mifare.authenticate(4, UID, KEY), None),
    "2.7": (lambda m: m.mifare.read_block(4), h("7F4BD837AA99F3E0A5D993708F89E264")),
    "2.8": (lambda m: m.mifare.write_block(4, bytes(range(16))), None),
    "2.9": (lambda m: m.mifare.write_page(4, b"\5" * 4), None),
    "2.10": (lambda m: m.mifare.decrement(4, 1, to=5), None),
    "2.11": (lambda m: m.mifare.reset_field(1), None),
    "2.12": (lambda m: m.mifare.activate(Request.IDLE), S50),
    "2.13": (
        lambda m: (
            m.mifare.start_detection(block=1, key=KEY, interrupt=True)
            or m.mifare.wait_for_detection(100)
        ),
        DETECTED,
    ),
    "2.14": (lambda m: m.mifare.read_detection(), DETECTED),
    "2.15": (lambda m: m.mifare.write_value(5, 3), None),
    "2.16": (lambda m: m.mifare.read_value(6), 1),
    "2.17": (lambda m: m.mifare.transceive(h("1BFFFFFFFF")), bytes(2)),
    "2.18": (lambda m: m.mifare.exchange(h("E050")), h("067781028000")),
    "4.1": (lambda m: m.iso14443.request(), 4),
    "4.2": (lambda m: m.iso14443.anticollision(), UID),
    "4.3": (lambda m: m.iso14443.select(UID), 8),
    "4.4": (lambda m: m.iso14443.halt(), None),
    "4.5": (lambda m: m.iso14443.rats(10), h("0C75778002C1052F2F01BCD6")),
    "4.6": (lambda m: m.iso14443.pps(), None),
    "4.7": (lambda m: m.iso14443.deselect(), None),
    "4.8": (lambda m: m.iso14443.apdu(SELECT[:-1]), FCI[:8] + FCI[11:]),
    "4.9": (lambda m: m.iso14443.exchange(h("E050")), h("067781028000")),
    "4.10": (lambda m: m.iso14443.reset_field(1), None),
    "4.11": (lambda m: m.iso14443.activate(Request.IDLE), S50),
    "4.12": (lambda m: m.iso14443.activate_b(RequestB.IDLE), CARD_B),
    "4.13": (lambda m: m.iso14443.reset_field_b(1), None),
    "4.14": (lambda m: m.iso14443.request_b(RequestB.IDLE), CARD_B),
    "5.1": (lambda m: m.plus.personalise(0x9000, AES, irreversible=True), None),
    "5.2": (lambda m: m.plus.commit(irreversible=True), None),
    "5.3": (lambda m: m.plus.first_auth(0x4002, AES), None),
    "5.4": (lambda m: m.plus.first_auth(0x4002, 1), None),
    "5.5": (lambda m: m.plus.next_auth(0x4002, AES), None),
    "5.6": (lambda m: m.plus.next_auth(0x4002, 1), None),
    "5.7": (lambda m: m.plus.reset_auth(), None),
    "5.8": (lambda m: m.plus.read(4), b"\5" * 16),
    "5.9": (lambda m: m.plus.write(4, b"\5" * 16), None),
    "5.10": (lambda m: m.plus.increment(4, 0x01234567, to=5), None),
}
ZLG600A = SHARED | {
    "1.8": (lambda m: m.set_baud(115200), None),
    "1.11": (lambda m: m.set_work_mode(WorkMode(Interface.AUTOMATIC, 2)), None),
    "1.12": (lambda m: m.work_mode(), WorkMode(Interface.AUTOMATIC, 0xB2)),
    "1.13": (lambda m: m.load_user_key(1, AES), None),
    "3.1": (lambda m: m.sam.reset(FAST), ATR),
    "3.2": (lambda m: m.sam.apdu(SELECT), FCI),
    "3.3": (lambda m: m.sam.cold_reset(FAST), ATR),
    "3.4": (lambda m: m.sam.warm_reset(FAST), ATR),
    "3.5": (lambda m: m.sam.power_off(), None),
    "3.6": (lambda m: m.sam.pps(0x18), None),
    "3.7": (lambda m: m.sam.apdu_t0(SELECT), FCI),
    "3.8": (lambda m: m.sam.apdu_t1(SELECT), FCI),
    "4.15": (lambda m: m.iso14443.slot_marker(4), CARD_B),
    "4.16": (lambda m: m.iso14443.attrib(CARD_B.pupi), None),
    "4.17": (lambda m: m.iso14443.halt_b(h("95224938")), None),
}
CALLS = {
    "zlg600a-classic": ZLG600A
    | {
        "1.1": (lambda m: m.version(), "ZLG600A V1.00"),
        "1.10": (lambda m: m.set_framing(Framing.ADDRESSED), None),
        "3.8": (lambda m: m.sam.apdu_t1(SELECT), b"\x65" + FCI[1:]),
    },
    "zlg600a-addressed": ZLG600A
    | {
        "1.1": (lambda m: m.version(), "ZLG600SP/T V1.00"),
        "1.10": (lambda m: m.set_framing(Framing.CLASSIC), None),
    },
    "zsn603": SHARED
    | {
        "1.1": (lambda m: m.version(), "ZSN603 V1.00"),
        "1.8": (lambda m: m.set_baud(2400), None),
        "1.10": (lambda m: m.select_channel(0), None),
        "1.11": (lambda m: m.set_address(2), None),
        "1.12": (lambda m: m.set_led(True), None),
        "1.13": (lambda m: m.beep(100, 3), None),
        "3.1": (lambda m: m.sam.apdu(SELECT), FCI),
        "3.2": (lambda m: m.sam.cold_reset(), ATR),
        "3.3": (lambda m: m.sam.warm_reset(), ATR),
        "3.4": (lambda m: m.sam.power_off(), None),
        "3.5": (lambda m: m.sam.apdu_t0(SELECT), FCI),
        "4.15": (lambda m: m.iso14443.attrib(CARD_B.pupi), None),
        "4.16": (lambda m: m.iso14443.halt_b(h("95224938")), None),
        "4.17": (lambda m: m.iso14443.read_id(RequestB.IDLE), h("2203F480A0816969")),
    },
}
# For the sections whose reply is missing or misprinted: its info.
REPLY_INFO = {
    "2.12": h("04000804") + UID,
    "3.2": bytes(16) + ATR,
    "3.3": bytes(16) + ATR,
    "4.1": h("0400"),
    "4.2": UID,
    "4.3": h("08"),
    "4.4": b"",
    "4.17": h("2203F480A0816969"),
}


def rows(name):
    with (Path(__file__).parent / "vectors" / f"{name}.tsv").open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def exchanges(name):
    """Each command's row, with the rows of its replies."""
    found = []
    for row in rows(name):
        if row["direction"] == "command":
            found.append((row, []))
        else:
            found[-1][1].append(row)
    return found


def test_the_copies_are_the_reference_vectors(shared):
    for name in FILES:
        copy = Path(__file__).parent / "vectors" / f"{name}.tsv"
        assert copy.read_bytes() == (shared / "vectors" / f"{name}.tsv").read_bytes()


@pytest.mark.parametrize(
    ("name", "command", "replies"),
    [pytest.param(n, c, r, id=f"{n}-{c['section']}") for n in FILES for c, r in exchanges(n)],
)
def test_a_typed_call_sends_the_example_and_reads_its_reply(name, command, replies):
    api, framing = FILES[name]
    section = command["section"].partition(".")[2]
    call, expected = CALLS[name][section]
    reply = b"".join(h(row["hex"]) for row in replies if row["form"] == "ok")
    if not reply:
        command_class = h(command["hex"])[3 if framing else 1]
        reply = frames.encode(framing, frames.Frame(command_class, 0, REPLY_INFO[section], 0xB3))
    clock = SimClock()
    port = Script(clock, reply)
    assert call(api(port, framing=framing, clock=clock)) == expected
    if command["form"] == "ok":
        assert port.written == [h(command["hex"])]
    else:
        assert port.written[0][:8] == h(command["hex"])[:8]


@pytest.mark.parametrize("name", FILES)
def test_the_examples_cover_every_command(name):
    api, framing = FILES[name]
    sent = {api.model.command(frames.split(framing, h(row["hex"]))) for row, _ in exchanges(name)}
    assert sent == set(api.model.commands.values())


@pytest.mark.parametrize("name", FILES)
def test_parser_and_decoder_take_every_sound_frame_and_refuse_every_misprint(name):
    framing = FILES[name][1]
    protocol = f"zlg-{framing.name.lower()}"
    for row in rows(name):
        data, sound = h(row["hex"]), row["form"] == "ok"
        if sound:
            assert frames.encode(framing, frames.parse(framing, data)) == data
        else:
            with pytest.raises(ProtocolError):
                frames.parse(framing, data)
        for direction in (None, row["direction"]):
            decoded = list(decode_text(row["hex"], protocol, direction))
            assert [(f.valid, f.direction) for f in decoded] == [(sound, row["direction"])], row


@pytest.mark.parametrize("name", FILES)
def test_the_decoder_pairs_each_reply_with_its_command(name):
    protocol = f"zlg-{FILES[name][1].name.lower()}"
    for command, replies in exchanges(name):
        if replies and command["form"] == replies[0]["form"] == "ok":
            asked, reply = decode_text(f"{command['hex']} {replies[0]['hex']}", protocol)
            assert reply.name.removeprefix("reply to ") in asked.name.split(" or ")
            assert "note" not in dict(reply.fields)


@pytest.mark.parametrize(
    ("name", "sections"),
    [
        ("zlg600a-classic", "1.1 1.2 1.6 1.7 1.14 1.15 2.1 2.2 2.3 2.6 2.8 2.4 2.11 2.12"),
        ("zlg600a-addressed", "1.5 1.13 1.9 4.11 2.5 2.15 2.4 4.10 2.12 3.5"),
        ("zsn603", "1.1 1.10 1.12 1.13 2.1 2.2 2.3 2.6 2.15 1.11"),
    ],
)
def test_the_emulator_answers_with_the_bytes_of_the_examples(name, sections):
    driver, _, frame = name.partition("-")
    bench = Bench(driver, options={"frame": frame, "baud": 9600} if frame else {})
    bench.bay.present(MifareClassic(UID))
    port = bench.open_port()
    examples = {c["section"].partition(".")[2]: (c, r) for c, r in exchanges(name)}
    for section in sections.split():
        command, replies = examples[section]
        port.write(h(command["hex"]))
        assert port.read(1) == h(replies[0]["hex"]), section
