"""Field cases 41 to 49: real readers' habits, met by the service on each family that has them."""

import os
import random
from contextlib import ExitStack, suppress
from dataclasses import replace

import pytest

from billing.lists import ListRow
from billing.lists_store import put_rows
from billing.session import Scheme
from chargecard.readers.contract import CardGone, OutcomeUnknown, ReaderOffline
from chargecard.rig.simulated import SimulatedPile
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_card, make_sam
from chargecard.sim.faults import Fault, FaultKind
from chargecard.sim.judge import Judge
from chargecard.sim.mifare import MifareClassic
from chargecard.sim.registry import SERIAL_DRIVERS
from chargecard.sim.ultralight import Ultralight
from tests.dcp.wire import frame
from tests.sim.chips import Echo, answer, apdu

pytestmark = pytest.mark.sampled

on_serial = pytest.mark.parametrize("driver", SERIAL_DRIVERS)
NTAG = bytes.fromhex("04112233445566")
MUTUAL = {"mutual_authentication": True}


@pytest.fixture
def start(tmp_path):
    """A pile that is online. At the end, the judge must have nothing against it."""

    def start(driver="dcp", reader=None, purse=None, trace=None, **options):
        sams = {1: make_sam(profile=purse or {})}
        bench = Bench(driver, options=options, reader_options=reader, sams=sams, trace=trace)
        judges.append(Judge(bench, bench.clock))
        settings = {"cards": {"purse": purse or {}, "accept": list(Scheme), "prepay_amount": 50}}
        pile = stack.enter_context(SimulatedPile(tmp_path, bench=bench, settings=settings))
        pile.run_until(lambda: not pile.host.health().faults)
        return pile

    judges = []
    with ExitStack() as stack:
        yield start
    assert [finding for judge in judges for finding in judge.findings()] == []


def begin(pile, card):
    pile.controller.plug(1, 0)
    pile.bay.present(card)
    pile.run_until(lambda: pile.controller.connector(1).may_deliver)


def finish(pile):
    """The card is still on the reader, and pays 5.00."""
    pile.skip(45)
    pile.controller.stop(1, 50_000, "Local")
    pile.run_until(lambda: pile.sessions()[0].state == "settled")
    assert [session.amount for session in pile.sessions()] == [5]


def charge(pile, card):
    begin(pile, card)
    pile.run(3)
    assert (count(pile, "card_removed"), pile.controller.connector(1).may_deliver) == (0, True)
    finish(pile)


def count(pile, kind):
    return sum(event["type"] == kind for event in pile.events)


@pytest.mark.parametrize("kind", ["purse", "purse-b", "m1-value"])
def test_41_a_resting_card_that_is_half_activated_goes_on_charging(start, driver, kind):
    pile = start(driver)
    begin(pile, make_card(kind))
    for times in (1, 2, 3):
        pile.faults.inject(Fault(FaultKind.HALF_ACTIVATION, times=times))
        pile.run(4)
    assert pile.faults.fired == {FaultKind.HALF_ACTIVATION: 6}
    assert (count(pile, "card_removed"), pile.controller.connector(1).may_deliver) == (0, True)
    finish(pile)


@pytest.mark.parametrize("kind", ["purse", "purse-b"])
@pytest.mark.parametrize("fault", [FaultKind.HALF_ACTIVATION, FaultKind.MISSED_POLL])
def test_41_a_card_that_rests_through_a_restart_makes_no_tap(start, driver, kind, fault):
    pile = start(driver)
    begin(pile, make_card(kind))
    pile.faults.inject(Fault(fault, times=3))
    pile.restart()
    pile.run(4)
    assert (pile.faults.pending, pile.controller.connector(1).may_deliver) == ([], True)
    finish(pile)


@pytest.mark.parametrize("kind", ["purse", "purse-b"])
def test_41_a_card_rests_under_activation_faults_with_no_false_tap(start, driver, kind):
    """Two minutes. Set CHARGECARD_REST_MINUTES=1440 for a day."""
    pile, chance = start(driver), random.Random(41)
    begin(pile, make_card(kind))

    def spoil_one_in_ten(operation):
        if operation.name == "activate" and not pile.faults.pending and chance.random() < 0.1:
            kinds = FaultKind.HALF_ACTIVATION, FaultKind.MISSED_POLL
            pile.faults.inject(Fault(chance.choice(kinds), times=chance.choice((1, 1, 2))))

    pile.bay.before.append(spoil_one_in_ten)
    minutes = int(os.environ.get("CHARGECARD_REST_MINUTES", "2"))
    for reading in range(2 * minutes):
        pile.run(30)
        assert pile.controller.meter(1, reading).may_deliver
    assert (count(pile, "card_presented"), count(pile, "card_removed")) == (1, 0)
    assert min(pile.faults.fired.values()) > 5 * minutes
    finish(pile)


@pytest.mark.parametrize("type_b", [False, True])
def test_41_an_arriving_card_that_is_half_activated_is_seen_within_half_a_second(
    bench, reader, type_b
):
    clock = bench.clock
    for phase_ms in range(0, 700, 25):
        arrives_at = clock.monotonic() + 2 + phase_ms / 1000
        clock.call_at(arrives_at, lambda: bench.bay.present(Echo(type_b=type_b)))
        bench.faults.inject(Fault(FaultKind.HALF_ACTIVATION))
        while not reader.find_card(200):
            assert clock.monotonic() < arrives_at + 0.5
        assert clock.monotonic() < arrives_at + 0.5
        assert not bench.faults.pending
        bench.bay.remove()


@pytest.mark.parametrize("type_b", [False, True])
def test_41_a_card_is_found_again_after_its_answer_was_lost(bench, reader, type_b):
    card = Echo(type_b=type_b)
    bench.bay.present(card)
    assert reader.find_card(500)
    bench.faults.inject(Fault(FaultKind.ANSWER_LOST))
    with pytest.raises(CardGone):
        reader.card_apdu(apdu(1))
    assert reader.find_card()
    assert (reader.card_apdu(apdu(2)), card.ran) == (answer(2), [apdu(1), apdu(2)])


def test_42_the_red_lamp_is_off_while_the_pile_is_idle(start, driver):
    pile, seen = start(driver), set()
    for ms in range(0, 3000, 7):
        pile.clock.call_later(ms / 1000, lambda: seen.add(pile.bay.red))
    pile.run(3)
    assert seen == {False}


@on_serial
@pytest.mark.parametrize(("kind", "adapter_ms"), [("purse", 0), ("m1-value", 16)])
def test_43_an_adapter_that_echoes(start, driver, kind, adapter_ms):
    frames = []
    pile = start(driver, trace=frames.append, echo=True, adapter_ms=adapter_ms)
    charge(pile, make_card(kind))
    assert count(pile, "reader_offline") == count(pile, "sam_offline") == 0
    assert "noise" not in {frame.direction for frame in frames[20:]}


@pytest.mark.parametrize(
    ("driver", "framing"),
    [*((name, None) for name in SERIAL_DRIVERS), ("zlg600a", "classic"), ("sam8", "compact")],
)
@pytest.mark.parametrize("echo", [False, True])
def test_43_the_driver_knows_whether_it_hears_an_echo(driver, framing, echo):
    bench = Bench(driver, options={"echo": echo}, reader_options=framing and {"frame": framing})
    bench.bay.present(Echo())
    with bench.open() as reader:
        assert reader.find_card()
        assert (reader.card_apdu(apdu(1)), reader.echoing) == (answer(1), echo)


@pytest.mark.parametrize("kind", ["purse", "purse-b", "m1-value"])
@pytest.mark.parametrize(
    "habits", [{"resets_field": True}, {"alternate_polls": True}, {"bad_command": "silence"}]
)
def test_44_a_reader_that_cannot_switch_its_field(start, kind, habits):
    charge(start(rf_switch=False, **habits), make_card(kind))


@pytest.mark.parametrize("times", [1, 3])
def test_44_a_card_that_is_seen_only_by_select_outlasts_lost_answers(start, times):
    pile = start(rf_switch=False)
    begin(pile, make_card("purse"))
    pile.faults.inject(Fault(FaultKind.ANSWER_LOST, bytes.fromhex("00A40000"), times=times))
    pile.run(5)
    assert count(pile, "card_removed") == 0
    finish(pile)


def test_44_an_ntag_is_known_by_its_uid(start, driver):
    pile = start(driver, **({"tags_as_type_a": True} if driver == "dcp" else {}))
    with pile.pile.ledger.write() as transaction:
        put_rows(transaction.connection, [ListRow(NTAG.hex().upper(), "allowed")])
    begin(pile, Ultralight(NTAG))
    assert pile.sessions()[0].card == NTAG.hex().upper()


@pytest.mark.parametrize(
    ("driver", "options", "baud"),
    [
        ("zlg600a", {"line_baud": 9600}, None),
        ("zlg600a", {"line_baud": 9600}, 115200),
        ("zlg600a", {"line_baud": 9600, "baud": 9600}, 19200),
        ("zsn603", {"line_baud": 9600}, 4800),
        ("dcp", {"line_baud": 57600}, 115200),
        ("sam8", {"line_baud": 115200}, 9600),
    ],
)
@pytest.mark.parametrize("ignored", [0, 1, 4])
def test_45_no_rate_is_changed_or_stored_behind_a_serial_server(driver, options, baud, ignored):
    bench = Bench(driver, options=options)
    bench.config = replace(bench.config, baud=baud)
    stored = bench.device.default_baud, getattr(bench.device, "mode", None)
    bench.bay.present(Echo())
    for _ in range(2):
        if ignored:  # silence makes a driver look at other rates
            bench.faults.inject(Fault(FaultKind.IGNORED, times=ignored))
        with suppress(ReaderOffline), bench.open() as reader:
            bench.faults.inject(Fault(FaultKind.IGNORED))
            reader.find_card()
        bench.faults.clear()
        with bench.open() as reader:
            assert reader.find_card()
        assert bench.device.baud == options["line_baud"]
        assert (bench.device.default_baud, getattr(bench.device, "mode", None)) == stored
        bench.restart()


@pytest.mark.parametrize("model", ["MR801", "standard"])
@pytest.mark.parametrize("kind", ["purse", "m1-value"])
def test_46_a_pcsc_reader_that_rejects_le_for_a_t0_sam(start, model, kind):
    charge(start("pcsc", model=model, rejects_le=True), make_card(kind))


@pytest.mark.parametrize("kind", ["purse", "purse-prepay", "m1-value"])
def test_46_chips_that_answer_case_4_with_a_bare_9000(start, driver, kind):
    pile = start(driver, purse=MUTUAL, bare_9000=True)
    charge(pile, make_card(kind, **({"profile": MUTUAL} if "purse" in kind else {})))


def test_46_a_card_that_wants_le_on_internal_authenticate(start, driver):
    pile = start(driver, purse=MUTUAL, needs_le=True)
    charge(pile, make_card("purse", profile=MUTUAL))
    assert pile.bay.card_apdu(bytes.fromhex("0088000008") + bytes(8)) == b"\x67\x00"


@pytest.mark.parametrize("model", ["MR801", "MR881"])
def test_47_a_jinmuyu_s_own_beep_is_switched_off(start, model):
    pile = start("pcsc", model=model)
    pile.bay.present(make_card("purse"))
    assert (list(pile.bay.beeps), pile.bay.flashes) == ([], 0)
    pile.lift()
    charge(pile, make_card("purse"))


def test_47_unless_the_settings_keep_it():
    bench = Bench("pcsc", reader_options={"keep_settings": True})
    with bench.open():
        bench.bay.present(Echo())
    assert (len(bench.bay.beeps), bench.bay.flashes) == (1, 1)


def test_48_slow_cards_and_sams_work_by_default(start, driver):
    charge(start(driver, card_ms=300, sam_ms=400), make_card("purse"))


@on_serial
def test_48_a_card_that_takes_over_a_second_needs_the_setting(start, driver):
    charge(start(driver, {"reply_timeout_ms": 1500}, card_ms=1100), make_card("purse"))


@pytest.mark.parametrize(
    ("driver", "reader"),
    [("dcp", {}), ("zlg600a", {}), ("zsn603", {}), ("sam8", {"frame": "compact"})],
)
def test_48_the_timeout_is_a_second_by_default(driver, reader):
    bench, card = Bench(driver, options={"card_ms": 9000}, reader_options=reader), Echo()
    bench.bay.present(card)
    with bench.open() as opened, pytest.raises(OutcomeUnknown):
        opened.find_card()
        start = bench.clock.monotonic()
        opened.card_apdu(apdu(1))
    sends = 4 if reader else 1  # the compact frame asks for its answer again
    assert bench.clock.monotonic() - start == pytest.approx(sends, rel=0.1)
    assert card.ran == [apdu(1)]


@pytest.mark.parametrize(("options", "served"), [({}, True), ({"needs_read": True}, False)])
def test_49_a_c2_host_opens_another_sector_with_no_read(options, served):
    bench = Bench(options={"dialect": "c2", **options})
    bench.bay.present(MifareClassic(bytes.fromhex("47AD0E5F")))
    port = bench.open_port()

    def status(command):
        port.write(frame(command))
        return port.read(1)[3:5].hex()

    assert status("3224 0000") == status("C202 60 04 FFFFFFFFFFFF 47AD0E5F") == "0000"
    assert status("C204 04" + "11" * 16) == "0000"
    assert status("C202 60 08 FFFFFFFFFFFF 47AD0E5F") == ("0000" if served else "c001")
