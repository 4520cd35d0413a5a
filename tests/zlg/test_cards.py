"""The typed API against the emulators."""

import pytest

from chargecard.readers.zlg import Antenna, CardProtocol, Cascade, Request, RequestB
from chargecard.sim.faults import Fault, FaultKind
from chargecard.sim.mifare import FACTORY_KEY, MifareClassic
from chargecard.sim.ultralight import Ultralight
from chargecard.sim.zlg.plus import MifarePlus
from dcp_protocol.errors import OutcomeUnknown, ParameterError, StatusError
from dcp_protocol.mifare import encode_value
from tests.sim.chips import ATR, ATS, Echo, answer, apdu, echo_sam
from tests.zlg.benches import attach

h = bytes.fromhex
UID = h("04A1A2A3A4A5A6")
DATA = bytes(range(16))
AES = bytes(range(0xD0, 0xE0))
TRAILER = h("C1C2C3C4C5C6 FF078069 E1E2E3E4E5E6")


@pytest.fixture(params=["classic", "addressed", "zsn603"])
def rig(request):
    return attach("zsn603") if request.param == "zsn603" else attach(frame=request.param)


def opened(bench, module):
    card = MifareClassic(UID)
    bench.bay.present(card)
    module.mifare.authenticate(4, module.mifare.activate().uid, FACTORY_KEY)
    return card


def test_a_long_uid_is_selected_level_by_level(rig):
    bench, module = rig
    bench.bay.present(Echo(UID))
    cards = module.iso14443
    assert cards.request() == 0x44
    assert cards.anticollision(uid=h("88040000"), known_bits=16) == h("8804A1A2")
    assert cards.select(h("8804A1A2")) == 0x04
    assert cards.anticollision(Cascade.LEVEL_2) == UID[3:]
    assert cards.select(UID[3:], Cascade.LEVEL_2) == 0x20
    assert cards.exchange(h("E050")) == ATS
    cards.pps()
    assert cards.apdu(apdu(1)) == answer(1)
    cards.deselect()
    with pytest.raises(StatusError):
        cards.request(Request.IDLE)
    assert cards.activate(Request.ALL).uid == UID


def test_a_resting_card_answers_every_second_request(rig):
    bench, module = rig
    bench.bay.present(MifareClassic(UID[:4]))
    for _ in range(2):
        assert module.mifare.request() == 4
        with pytest.raises(StatusError):
            module.mifare.request()


def test_a_type_b_card_answers_only_under_its_protocol(rig):
    bench, module = rig
    bench.bay.present(Echo(type_b=True))
    with pytest.raises(StatusError):
        module.iso14443.request_b()
    module.set_protocol(CardProtocol.TYPE_B)
    module.iso14443.halt_b(module.iso14443.request_b().pupi)
    with pytest.raises(StatusError):
        module.iso14443.request_b(RequestB.IDLE)
    module.iso14443.attrib(module.iso14443.request_b().pupi)
    assert module.iso14443.apdu(apdu(1)) == answer(1)


def test_values_and_stored_keys(rig):
    bench, module = rig
    card, mifare = opened(bench, module), module.mifare
    mifare.write_value(4, -5)
    mifare.increment(4, 105)
    mifare.decrement(4, 30, to=5)
    assert (mifare.read_value(4), mifare.read_value(5)) == (100, 70)
    mifare.write_block(7, TRAILER, irreversible=True)
    module.load_key(15, TRAILER[:6])
    mifare.authenticate(4, UID, 15)
    assert mifare.read_block(5) == card.blocks[5]


def test_a_decrement_whose_reply_is_lost_is_not_repeated(rig):
    bench, module = rig
    opened(bench, module).blocks[4] = encode_value(100, 4)
    bench.faults.inject(Fault(FaultKind.REPLY_LOST, operation="decrement"))
    with pytest.raises(OutcomeUnknown):
        module.mifare.decrement(4, 30)
    assert module.mifare.read_value(4) == 70


def test_the_module_changes_sector_only_after_a_read(rig):
    bench, module = rig
    opened(bench, module)
    with pytest.raises(StatusError):
        module.mifare.authenticate(8, UID, FACTORY_KEY)


def test_an_ultralight_page_locks_for_good(rig):
    bench, module = rig
    bench.bay.present(Ultralight(UID))
    mifare = module.mifare
    assert (mifare.activate().sak, mifare.read_block(0)[4:8]) == (0, UID[3:])
    mifare.write_page(4, b"page")
    mifare.write_page(2, h("00001000"), irreversible=True)
    assert mifare.transceive(h("3004"))[:4] == b"page"
    with pytest.raises(StatusError):
        mifare.write_page(4, b"else")


def test_a_plus_card_is_personalised_and_used(rig):
    bench, module = rig
    bench.bay.present(MifarePlus(UID))
    plus = module.plus
    module.iso14443.activate()
    module.iso14443.rats()
    for block in (0x9000, 0x9001, 0x4002, 0x4004):
        plus.personalise(block, AES, irreversible=True)
    plus.commit(irreversible=True)
    module.load_key(3, AES)
    plus.first_auth(0x4002, 3)
    plus.write(6, encode_value(10, 6) + DATA)
    plus.increment(6, 5)
    plus.decrement(6, 1, to=5)
    plus.next_auth(0x4004, AES)
    assert plus.read(5, 3) == encode_value(14, 6) + encode_value(15, 6) + DATA
    plus.reset_auth()
    with pytest.raises(StatusError):
        plus.next_auth(0x4002, 3)


@pytest.mark.parametrize(
    "call",
    [
        lambda m: m.mifare.write_block(7, TRAILER),
        lambda m: m.mifare.write_block(143, TRAILER),
        lambda m: m.mifare.write_block(0, DATA),
        lambda m: m.mifare.write_block(7, DATA, irreversible=True),
        lambda m: m.mifare.write_block(4, DATA[1:]),
        lambda m: m.mifare.write_block(256, DATA, irreversible=True),
        lambda m: m.mifare.write_value(7, 1),
        lambda m: m.mifare.decrement(4, 1, to=7),
        lambda m: m.mifare.decrement(4, -1),
        lambda m: m.mifare.write_page(3, bytes(4)),
        lambda m: m.mifare.write_page(41, bytes(4)),
        lambda m: m.mifare.transceive(h("A202FFFFFFFF")),
        lambda m: m.iso14443.exchange(h("A202FFFFFFFF")),
        lambda m: m.mifare.authenticate(4, UID, b"short"),
        lambda m: m.mifare.authenticate(4, UID, FACTORY_KEY, "C"),
        lambda m: m.mifare.start_detection(block=4),
        lambda m: m.mifare.start_detection(block=4, key=b"\1"),
        lambda m: m.plus.personalise(4, DATA),
        lambda m: m.plus.personalise(3, DATA, irreversible=True),
        lambda m: m.plus.commit(),
        lambda m: m.plus.first_auth(0x9003, AES),
        lambda m: m.plus.write(0x4002, AES),
        lambda m: m.plus.write(7, TRAILER + DATA, irreversible=True),
        lambda m: m.plus.write(4, DATA + b"\0"),
        lambda m: m.read_eeprom(250, 7),
        lambda m: m.set_baud(57600),
        lambda m: m.set_address(3),
        lambda m: m.select_channel(8),
        lambda m: m.beep(150),
    ],
)
def test_what_is_wrong_or_could_ruin_a_card_is_refused_before_anything_is_sent(call):
    bench, module = attach("zsn603")
    before = bench.faults.exchanges
    with pytest.raises(ParameterError):
        call(module)
    assert bench.faults.exchanges == before


def test_the_whole_eeprom_passes_in_either_frame(rig):
    _, module = rig
    module.write_eeprom(0, bytes(range(256)))
    assert module.read_eeprom(0, 256) == bytes(range(256))
    for count in range(1, 22):  # among them the counts that a fence uses
        assert module.read_eeprom(count, count) == bytes(range(count, 2 * count))
        assert module.read_eeprom(0x41, count) == bytes(range(0x41, 0x41 + count))
        assert module.version().startswith("Z")


@pytest.mark.parametrize("stop", [lambda m: m.sleep(), lambda m: m.set_antenna(Antenna.NONE)])
def test_a_module_with_its_rf_off_sees_no_card_until_configured(rig, stop):
    bench, module = rig
    bench.bay.present(Echo())
    stop(module)
    with pytest.raises(StatusError):
        module.iso14443.activate()
    module.configure()
    assert module.iso14443.activate()


def test_a_warm_reset_needs_power(rig):
    bench, module = rig
    bench.bay.insert_sam(1, echo_sam())
    with pytest.raises(StatusError):
        module.sam.warm_reset()
    assert module.sam.cold_reset() == module.sam.warm_reset() == ATR
    assert module.sam.apdu_t0(apdu(1)) == answer(1)


def test_a_zsn603_reads_an_identity_card_s_number_on_the_right_antenna():
    class IdentityCard(Echo):
        def process(self, command):
            return DATA[:8] + h("9000")

    bench, module = attach("zsn603")
    bench.bay.present(IdentityCard(type_b=True))
    module.set_protocol(CardProtocol.TYPE_B)
    module.select_channel(1)
    with pytest.raises(StatusError):
        module.iso14443.read_id()
    module.select_channel(0)
    assert module.iso14443.read_id() == DATA[:8]


def test_auto_detect_reports_each_card_unasked(rig):
    bench, module = rig
    module.mifare.start_detection(block=4, key=FACTORY_KEY, repeat=True, halt=True)
    exchanges = bench.faults.exchanges
    assert module.mifare.wait_for_detection(200) is None
    for uid in (UID, UID[:4]):
        card = MifareClassic(uid)
        card.blocks[4] = DATA
        bench.clock.call_later(0.3, lambda card=card: bench.bay.present(card))
        found = module.mifare.wait_for_detection(1000)
        assert (found.card.uid, found.data) == (uid, DATA)
    assert bench.faults.exchanges == exchanges


def test_a_long_command_ends_auto_detect_and_a_report_is_not_taken_for_its_reply(rig):
    bench, module = rig
    module.mifare.start_detection(repeat=True)
    bench.bay.present(MifareClassic(UID))
    module.mifare.authenticate(4, UID, FACTORY_KEY)
    module.mifare.write_block(4, DATA)
    assert module.mifare.read_block(4) == DATA
    assert module.mifare.wait_for_detection(0).card.uid == UID


def test_auto_detect_ignores_a_long_command():
    bench, module = attach("zsn603")
    module.mifare.start_detection()
    port = bench.open_port()
    port.write(h("B2 00 00 01 63 00 06 00 02 04 FF FF FF FF E1 FA"))
    assert port.read(0.1) == b""


@pytest.mark.parametrize("frame", ["classic", "addressed"])
@pytest.mark.parametrize("on_bus", [False, True])
def test_auto_detect_can_be_polled(frame, on_bus):
    bench, module = attach(frame=frame, i2c=on_bus)
    module.mifare.start_detection(block=0, key=0, push=False)
    for _ in range(3):
        assert module.mifare.read_detection(keep_detecting=True) is None
    bench.bay.present(MifareClassic(UID))
    assert module.mifare.read_detection().data.startswith(UID)


@pytest.mark.parametrize("frame", ["classic", "addressed"])
@pytest.mark.parametrize(
    "kind", [None, FaultKind.REPLY_DAMAGED, FaultKind.REPLY_LATE, FaultKind.REPLY_REPEATED]
)
def test_no_key_or_pin_reaches_the_trace(frame, kind):
    events = []
    bench, module = attach(frame=frame, trace=events.append)
    bench.bay.insert_sam(1, echo_sam())
    opened(bench, module).blocks[7] = FACTORY_KEY + TRAILER[6:]
    if kind:
        bench.faults.inject(Fault(kind, operation="read"))
    assert module.mifare.read_block(7)[10:] == TRAILER[10:]
    module.mifare.write_block(7, TRAILER, irreversible=True)
    module.mifare.authenticate(4, UID, TRAILER[:6])
    module.load_key(0, AES)
    module.load_user_key(0, AES)
    module.write_eeprom(0, AES)
    module.sam.reset()
    assert module.sam.apdu(h("80FA000010") + bytes(16))
    module.mifare.reset_field()
    module.mifare.start_detection(block=7, key=TRAILER[:6])
    found = module.mifare.wait_for_detection(100)
    for refused in (
        lambda: module.iso14443.apdu(h("0020000003") + AES[:3]),
        lambda: module.mifare.transceive(b"\x1b" + AES[:4]),
        lambda: module.plus.first_auth(0x4000, AES),
    ):
        with pytest.raises(StatusError):
            refused()
    seen = b"".join(event.data for event in events)
    assert found.data[10:] == TRAILER[10:] and "xe1" not in repr(found)
    assert not any(secret[:3] in seen for secret in (TRAILER, TRAILER[10:], AES))
