"""What no manual promises, on every family, and the file that the first owner sends."""

import json
from dataclasses import replace

import pytest

from chargecard.cards.profile import PurseProfile
from chargecard.readers import contract
from chargecard.readers.registry import DRIVERS
from chargecard.rig.conformance.assumptions import ASSUMPTIONS
from chargecard.rig.conformance.reliances import RELIANCES
from chargecard.rig.conformance.stand import Plan, Stand
from chargecard.rig.conformance.visit import check_all
from chargecard.rig.simulated import SimulatedPile
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import TEST_KEYS, make_card, make_sam
from chargecard.sim.faults import Fault
from chargecard.sim.ultralight import Ultralight

pytestmark = pytest.mark.sampled

PORT = "/dev/ttyTEST"
CHANGES = ("E07C", "E07E", "8054", "8052", "0020", "0082", "E0CA01", "E040")


def bench_with(card=None, driver="dcp", sam=None, **options):
    bench = Bench(driver, options=options, sams={1: sam or make_sam()})
    if card:
        bench.bay.present(make_card(card) if isinstance(card, str) else card)
    return bench


def visit(bench, **plan):
    config = replace(bench.config, port=PORT, driver="dcp") if bench.cable else bench.config
    stand = Stand(Plan(config, **plan), bench.wiring)
    return stand, {result.name: result for result in check_all(stand, bench.wiring)}


def named(results, verdict):
    return {name for name, result in results.items() if result.verdict == verdict}


def spoil(chip, prefix, change):
    """The chip's answers to such APDUs pass through `change(apdu, usual)`."""
    usual, prefix = chip.process, bytes.fromhex(prefix)
    chip.process = lambda apdu: change(apdu, usual) if apdu.startswith(prefix) else usual(apdu)


@pytest.mark.parametrize("driver", DRIVERS)
def test_each_family_is_found_and_passes_every_check_in_five_runs(driver):
    passed = set()
    for kind in (None, "purse", "purse-b", "m1-blank", Ultralight(bytes.fromhex("04112233445566"))):
        bench = bench_with(kind, driver, **({"tags_as_type_a": True} if driver == "dcp" else {}))
        stand, results = visit(bench, scrap=True, keys=TEST_KEYS)
        assert [results[name] for name in named(results, "failed")] == []
        assert stand.settings["reader.driver"] == driver
        passed |= named(results, "passed")
        if kind == "purse":
            memory = bench.bay.card.memory
            assert (memory.balance, memory.locked, memory.gmac_tries) == (20000, False, 3)
            assert bench.bay.sams[1].memory.locks == []
    assert passed >= {name for name, *_ in (*RELIANCES, *ASSUMPTIONS)} | {"R11"}


@pytest.mark.parametrize("kind", ["purse", "purse-pin", "purse-locked", "m1-blank", "m1-value"])
def test_no_card_and_no_sam_is_changed_unless_the_card_is_scrap(kind):
    profile = PurseProfile(mutual_authentication=True)
    bench, seen = bench_with(kind), []
    before = bench.bay.card.dump(), bench.bay.sams[1].dump()
    bench.bay.before.append(seen.append)
    visit(bench, profile=profile, keys=TEST_KEYS, pin="123456")
    assert (bench.bay.card.dump(), bench.bay.sams[1].dump()) == before
    assert not [
        op for op in seen if op.name == "write" or op.data.hex().upper().startswith(CHANGES)
    ]


@pytest.mark.parametrize("kind", [None, "purse", "purse-b", "m1-blank"])
@pytest.mark.parametrize("bad_command", ["status", "silence"])
def test_a_reader_with_no_field_switch_fails_only_for_that(kind, bad_command):
    bench = bench_with(kind, rf_switch=False, bad_command=bad_command)
    bench.bay.activate()  # as the doctor leaves it
    _, results = visit(bench, scrap=True, keys=TEST_KEYS)
    assert named(results, "failed") == {"4.1.5", "4.1.6"}
    due = {None: {"4.2.3c", "R2"}, "m1-blank": {"4.2.3d", "4.3.1", "4.3.6", "R3", "R6", "R7"}}
    of_a_purse = {"4.2.4b", "R3", "R5", *(name for name, *_ in ASSUMPTIONS)}
    assert named(results, "passed") >= due.get(kind, of_a_purse)


def test_a_card_that_takes_the_scrap_cards_place_is_left_alone():
    bench, other = bench_with("purse"), make_card("purse", uid="01020304")
    before = other.dump()
    bench.bay.after.append(lambda op: op.data[:2] == b"\xe0\x46" and bench.bay.present(other))
    _, results = visit(bench, scrap=True)
    assert other.dump() == before
    assert "UID has changed" in results["C6"].detail


@pytest.mark.parametrize(("prefix", "check"), [("0084", "C13"), ("00A4", "C14"), ("", "C15")])
@pytest.mark.parametrize("keys", [None, TEST_KEYS])
def test_a_sam_that_forgets_its_lock_is_found_out(prefix, check, keys):
    sam = make_sam()
    if prefix:
        spoil(sam, prefix, lambda apdu, usual: sam.lose_lock() or usual(apdu))
    bench = bench_with("purse", sam=sam)
    if not prefix:
        bench.bay.before.append(lambda op: op.name == "power_on" and sam.lose_lock())
    stand, results = visit(bench, scrap=True, keys=keys)
    assert min(named(results, "failed")) == check
    assert bench.bay.card.locked == ("stays locked" in results[check].detail) == (keys is None)
    assert ("cards.purse.probe_locked_sam" in stand.settings) == (check == "C13")


def answering(status):
    return lambda apdu, usual: bytes.fromhex(status)


def instead(old, new):
    return lambda apdu, usual: usual(apdu).replace(bytes.fromhex(old), bytes.fromhex(new))


def flipped(apdu, usual):
    answer = usual(apdu)
    return bytes([answer[0] ^ 1]) + answer[1:] if len(answer) > 2 else answer


@pytest.mark.parametrize(
    ("party", "prefix", "change", "checks"),
    [
        ("sam", "0084", answering("6D00"), {"C1"}),
        ("card", "E0CA00", answering("6A88"), {"C3", "C4"}),
        ("sam", "E046", answering("9406"), {"C5"}),
        ("card", "8050", instead("9408", "6985"), {"C6"}),
        ("card", "E07E08", instead("9406", "9302"), {"C7"}),
        ("card", "E07C", flipped, {"C9"}),
        ("card", "E07E09", flipped, {"C10"}),
        ("sam", "E042", instead("6901", "6985"), {"C11"}),
    ],
)
def test_a_chip_that_breaks_an_assumption_fails_that_check(party, prefix, change, checks):
    card, sam = make_card("purse"), make_sam()
    spoil({"card": card, "sam": sam}[party], prefix, change)
    _, results = visit(bench_with(card, sam=sam), scrap=True, keys=TEST_KEYS)
    assert (named(results, "failed"), card.locked, card.balance) == (checks, False, 20000)


def test_a_wrong_gmac_is_sent_once():
    card, sam = make_card("purse"), make_sam()
    for prefix in ("E044", "E046"):
        spoil(sam, prefix, flipped)
    _, results = visit(bench_with(card, sam=sam), scrap=True)
    assert (named(results, "failed"), card.memory.gmac_tries) == ({"C4"}, 2)


def test_a_card_that_takes_no_lock_while_its_tac_is_unread():
    card = make_card("purse")
    unread = lambda: card.memory.grey and card.memory.grey.status == 0x10  # noqa: E731
    spoil(card, "E07A08", lambda apdu, usual: b"\x69\x85" if unread() else usual(apdu))
    assert named(visit(bench_with(card), scrap=True)[1], "failed") == {"C8"}


@pytest.mark.parametrize(
    ("method", "card", "checks"),
    [("version", "purse", {"R5"}), ("set_lights", "m1-blank", {"R5"})],
)
def test_a_reader_whose_chores_reset_the_card_fails(monkeypatch, method, card, checks):
    from chargecard.readers.dcp import DcpReader

    usual = getattr(DcpReader, method)

    def resetting(self, **options):
        self.device.rf_off()
        self.device.rf_on()
        return usual(self, **options)

    monkeypatch.setattr(DcpReader, method, resetting)
    assert named(visit(bench_with(card))[1], "failed") == checks


def test_a_reader_that_misses_a_resting_card_or_resets_its_sam_fails():
    sam = make_sam()
    bench, polls = bench_with("purse", "zsn603", sam), []
    bench.bay.before.append(lambda op: op.name == "activate" and sam.reset() and polls.append(op))
    bench.faults.inject(Fault("missed_poll", nth=5, times=8))
    assert named(visit(bench)[1], "failed") == {"R3", "R9"}


def test_the_settings_that_suit_another_issuers_chips_are_found():
    theirs = PurseProfile(
        application="3F01",
        lock_type="92",
        debit_type="94",
        unlock_type="96",
        sam_counter_step=0,
        balance_mask="7FFFFFFF",
    )
    bench = Bench(options={"card_ms": 1100}, sams={2: make_sam(2, profile=theirs)})
    bench.bay.present(make_card("purse", profile=theirs))
    stand, results = visit(bench, scrap=True)
    assert named(results, "failed") == {"3.3.3c", "R11"}
    assert stand.settings == {
        "reader.driver": "dcp",
        "reader.reply_timeout_ms": 2500,
        "cards.purse.sam_slot": 2,
        "cards.purse.application": "3F01",
        "cards.purse.lock_type": "92",
        "cards.purse.debit_type": "94",
        "cards.purse.unlock_type": "96",
        "cards.purse.sam_counter_step": 0,
        "cards.purse.balance_mask": "7FFFFFFF",
    }


def test_a_purse_that_is_reported_with_no_ats_fails():
    card = make_card("purse")
    usual = card.reset
    card.reset = lambda: usual()[:0]
    assert named(visit(bench_with(card))[1], "failed") == {"R10"}


def test_the_other_dialect_is_found():
    stand, results = visit(bench_with("m1-blank", dialect="c2"))
    assert (stand.settings["reader.dialect"], results["R6"].verdict) == ("c2", "passed")


@pytest.mark.parametrize("driver", ["dcp", "zlg600a", "zsn603", "sam8"])
def test_field_case_43_an_echo_is_no_departure(driver):
    _, results = visit(bench_with("purse", driver, echo=True, adapter_ms=16))
    assert [results[name] for name in named(results, "failed")] == []
    assert results["C3"].verdict == "passed"


def test_a_wrong_pin_is_tried_once_and_the_right_one_serves():
    profile = PurseProfile(needs_pin=True, mutual_authentication=True)
    bench = bench_with(make_card("purse", profile=profile), sam=make_sam(profile=profile))
    visit(bench, profile=profile, scrap=True, pin="999999")
    assert bench.bay.card.memory.pin_tries == 2
    _, results = visit(bench, profile=profile, scrap=True, pin="123456")
    assert (named(results, "failed"), results["C15"].verdict) == (set(), "passed")


@pytest.mark.parametrize("apdu", ["E07C", "E042", "E044", "E07E"])
def test_a_lost_reply_or_an_interrupt_does_not_leave_the_card_locked(apdu):
    bench = bench_with("purse")
    bench.faults.inject(Fault("reply_lost", bytes.fromhex(apdu)))
    visit(bench, scrap=True)
    assert not bench.bay.card.locked

    def interrupt(stand):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Stand, "idle", lambda stand: bench.bay.card.locked and interrupt(stand))
        visit(bench, scrap=True)
    assert not bench.bay.card.locked


@pytest.fixture
def conform(cli, monkeypatch):
    """The command, on a bench under its simulated clock."""

    def run(bench, *arguments):
        monkeypatch.setattr(contract, "Wiring", lambda: bench.wiring)
        return cli("rig", "conform", *arguments)

    return run


def test_the_runs_add_up_to_one_file_with_no_secret_and_no_whole_number(conform, tmp_path):
    kit, keys, pin = (tmp_path / name for name in ("kit.json", "keys.toml", "pin"))
    names = ("purchase", "tac", "unlock")
    keys.write_text("".join(f'{name} = "{TEST_KEYS[name].hex()}"\n' for name in names))
    pin.write_text("654321")
    cards = [make_card(kind) for kind in ("purse", "purse-locked", "m1-blank", "m1-value")]
    for card in (None, *cards):
        bench = bench_with(card, card_ms=100, sam_ms=600, short_mifare_reply=True)
        scrap = ("--scrap-card", "--keys", keys, "--pin-file", pin) * (card in cards[::2])
        outcome = conform(bench, "--port", PORT, "--kit", kit, *scrap)
    assert "reader.reply_timeout_ms = 1500" in outcome.out
    text = kit.read_text()
    content = json.loads(text)
    assert [(each["run"], each["check"]) for each in content["departures"]] == [
        (4, "4.2.3d"),
        (5, "4.2.3d"),
    ]
    assert content["untested"] == {
        "R4": "lay a type B card on the reader",
        "R10": "lay an NTAG or Ultralight tag on the reader",
    }
    assert 100 <= content["timings"]["card: GREY LOCK"]["median_ms"] < 120
    assert content["settings"] == {"reader.driver": "dcp", "reader.reply_timeout_ms": 1500}
    assert "sam_ok" in [each["code"] for each in content["runs"][0]["doctor"]["findings"]]
    plain = text.replace(" ", "").replace(":", "").upper()
    secrets = [
        *(TEST_KEYS[name] for name in names),
        cards[3].blocks[7][:6],
        cards[3].blocks[4][4:12],
    ]
    numbers = [card.uid for card in cards] + [card.memory.serial[-8:] for card in cards[:2]]
    for value in (*secrets, *numbers):
        assert value.hex().upper() not in plain and value[::-1].hex().upper() not in plain
    assert "654321" not in plain


def test_a_silent_reader_still_gives_a_file(conform, tmp_path):
    bench, kit = bench_with(), tmp_path / "kit.json"
    bench.faults.inject(Fault("reply_lost", times=100_000))
    assert conform(bench, "--port", PORT, "--kit", kit, "--json").status == 1
    content = json.loads(kit.read_text())
    assert [each["check"] for each in content["departures"]] == ["3.1"]
    assert content["runs"][0]["doctor"]["findings"][0]["code"] == "reader_silent"


@pytest.mark.parametrize("content", ["", "port = 1", "{}", '{"chargecard_kit": 1, "runs": [1]}'])
def test_another_file_is_not_overwritten(conform, tmp_path, content):
    (kit := tmp_path / "kit.json").write_text(content)
    outcome = conform(bench_with(), "--port", PORT, "--kit", kit)
    assert (outcome.status, outcome.out, kit.read_text()) == (2, "", content)
    assert "no first-day file" in outcome.err


def test_a_pile_whose_sam_holds_a_drivers_lock_is_not_touched(conform, tmp_path):
    config = tmp_path / "chargecard.toml"
    config.write_text(f'reader.port = "{PORT}"\ntariff.file = "tariff.toml"\n')
    assert conform(bench_with(), "--config", config).status == 0
    with SimulatedPile(tmp_path) as pile:
        pile.run(1)
        pile.controller.plug(1, 0)
        pile.tap(make_card("purse"))
    outcome = conform(pile.bench, "--config", config, "--scrap-card")
    assert (outcome.status, "holds the lock of session" in outcome.err) == (2, True)
