"""Answers that are lost, damaged or another command's, and requests that a crash forgets."""

from decimal import Decimal

import pytest

from chargecard.cards.errors import MalformedAnswer
from chargecard.cards.profile import PurseProfile
from chargecard.cards.sam import Sam
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_card, make_sam, restore
from tests.service.support import balance, disk_full
from tests.service.test_other_ways_to_pay import record_of


def answer_once(site, prefix, answer):
    """The next such APDU reaches no chip, and gets `answer`, as from a stale reply."""
    usual = site.bay.interfere

    def interfere(operation, run):
        if not operation.data.startswith(bytes.fromhex(prefix)):
            return usual(operation, run)
        site.bay.interfere = usual
        return bytes.fromhex(answer)

    site.bay.interfere = interfere


@pytest.mark.parametrize("certify", [Sam.certify_lock, Sam.certify_purchase])
def test_the_cards_own_answer_does_not_pass_for_the_sams(certify):
    sam = Sam(lambda apdu, harmless: bytes(8) + b"\x90\x00", PurseProfile())
    with pytest.raises(MalformedAnswer):
        certify(sam, bytes(4))


def test_a_copy_of_any_sams_answer_to_select_is_not_its_terminal_id():
    answers = iter(["6F0483023F00", "6F0483023F00", "010203040506", ""])
    sam = Sam(lambda apdu, harmless: bytes.fromhex(next(answers) + "9000"), PurseProfile())
    assert sam.open().hex() == "010203040506"


def test_a_repeated_reply_gives_a_forged_card_no_energy(site):
    site.fault("reply_repeated", "E07C", delay_ms=12)
    site.fault("command_lost", "E042")
    site.plug()
    site.tap(make_card("purse-forged"), hold_s=6)
    assert (site.states(), site.refusals()) == (["needs_unlock"], ["forged_card"])


@pytest.mark.parametrize("stale", ["6F0484023F00", "010203040506"])
def test_a_stale_answer_for_the_terminal_id_does_not_lose_the_lock(site, card, stale):
    site.start(card)
    answer_once(site, "00B096", f"{stale}9000")
    misread = site.pile.hardware.reopen(1).terminal_id.hex().upper() == stale
    site.stop(5000, after_s=600)
    site.tap(card)
    assert (site.states(), balance(card), misread) == (["settled"], 195, stale[:2] != "6F")


def test_a_damaged_mac2_is_read_again_from_the_card(site, card):
    site.fault("wrong_mac", "E07C")
    assert (site.charge(card)["flags"], balance(card)) == ([], 195)


def test_a_stale_refusal_of_the_mac2_does_not_strand_the_card(site, card):
    answer_once(site, "E042", "6901")
    site.plug()
    site.tap(card, hold_s=3)
    assert (site.states(), balance(card)) == (["charging", "settled"], 200)


def test_a_damaged_gmac_never_reaches_the_card(site, card):
    site.fault("wrong_mac", "E044")
    site.fault("reply_lost", "E07E", times=3)
    site.start(card)
    site.stop(5000, after_s=600)
    site.tap(card, hold_s=8)
    assert (site.states(), balance(card), site.runs_of("E07E")) == (["settled"], 195, 1)


def test_lost_replies_to_a_gmac_that_cannot_be_checked_do_not_block_the_card(site, card):
    site.fault("wrong_mac", "E044")
    site.fault("sam_loses_lock", "E046")
    site.fault("reply_lost", "E07E", times=3)
    site.start(card)
    site.stop(5000, after_s=600)
    site.tap(card, hold_s=8)
    assert (site.states(), site.last()["amount"]) == (["needs_unlock"], "5.00")
    assert card.memory.gmac_tries == 1


def test_a_stale_answer_to_a_purchase_is_no_payment(make_site):
    site, card = make_site(cards={"prepay_amount": "20.00"}), make_card("purse-prepay")
    answer_once(site, "8054", "00000001AABBCCDD9000")
    site.plug()
    site.tap(card)
    assert (site.states(), balance(card)) == (["charging", "void"], 180)


@pytest.mark.parametrize("nth", [2, 3])
def test_a_misread_mifare_record_does_not_pass_for_a_torn_one(site, nth):
    card = make_card("m1-value")
    site.fault("wrong_mac", "80FA05", nth=nth)
    assert site.charge(card)["state"] == "settled"
    assert (record_of(card).balance, record_of(card).locked) == (19500, False)


def test_an_old_copy_does_not_void_a_torn_lock(site):
    card = make_card("m1-value")
    copy = restore(card.dump())
    site.charge(card)
    site.fault("pull_after", operation="write", nth=2)
    site.plug(5000)
    site.tap(card)
    site.tap(copy)
    site.tap(card)
    assert (site.refusals(), site.states()) == (["rolled_back"], ["charging", "settled"])


def test_a_stale_gmac_does_not_stand_in_for_one_that_the_sam_never_made(site, card):
    site.fault("command_lost", "E044")
    answer_once(site, "E046", "11223344556677889000")
    site.start(card)
    site.stop(5000, after_s=600)
    site.tap(card, hold_s=4)
    assert (site.states(), balance(card), site.runs_of("E07E")) == (["settled"], 195, 1)


class TestMutualAuthentication:
    PROFILE = PurseProfile(mutual_authentication=True)

    @pytest.fixture
    def site(self, make_site):
        cards = {"purse": {"mutual_authentication": True}, "prepay_amount": "20.00"}
        return make_site(bench=Bench(sams={1: make_sam(profile=self.PROFILE)}), cards=cards)

    def test_a_card_that_guards_its_proof_and_its_debit(self, site):
        card = make_card("purse", profile=self.PROFILE, guards_debit=True)
        assert (site.charge(card)["state"], balance(card)) == ("settled", 195)

    def test_a_purchase_that_never_ran_is_void(self, site):
        card = make_card("purse-prepay", profile=self.PROFILE)
        site.fault("pull_before", "8054")
        site.plug()
        site.tap(card)
        site.tap(card)
        assert (site.states(), balance(card)) == (["charging", "void"], 180)


def test_a_session_whose_stop_was_never_stored_does_not_pass_to_the_next_car(site, card):
    site.start(card)
    site.meter(4000)
    with disk_full():
        site.unplug(meter_wh=5000)
        assert site.plug(5000, status=503)["code"] == "ledger_fault"
        site.restart()
    site.meter(4000, after_s=1)  # a late copy
    assert site.plug(5000)["continue"] is False
    assert (site.last()["state"], site.last()["amount"]) == ("unsettled", "4.00")


@pytest.mark.parametrize("wh", [0, 5000])
def test_an_unplug_that_only_the_ledger_could_tell_is_not_taken_unstored(site, card, wh):
    """The meter has not moved in this session, so the next car's plug looks like a repeat."""
    site.start(card)
    if wh:
        site.stop(wh, after_s=600)
        site.tap(card)
        site.tap(card)
    with disk_full():
        assert [site.unplug(status=503)["code"] for _ in range(2)] == ["ledger_fault"] * 2
        site.restart()
    site.unplug()
    assert site.plug(wh)["continue"] is False


@pytest.mark.parametrize(("apdu", "state"), [("E07C", "locking"), ("E042", "unsettled")])
def test_nor_is_one_after_a_torn_lock(site, card, apdu, state):
    site.plug()
    site.fault("reply_lost", apdu)
    site.bay.present(card)
    site.run_until(lambda: site.runs_of(apdu))
    site.lift()
    assert site.states() == [state]
    with disk_full():
        assert [site.unplug(status=503)["code"] for _ in range(2)] == ["ledger_fault"] * 2


def test_the_same_plug_again_after_a_restart_ends_nothing(site, card):
    site.start(card, wh=1000)
    site.meter(4000)
    site.restart()
    assert site.plug(1000)["continue"] is True


def test_energy_reported_too_late_is_not_billed_to_the_next_session(site, card):
    site.start(card)
    site.meter(4000)
    site.restart()
    site.run(61)
    site.stop(6000, status=409)
    site.tap(make_card("purse-b"))
    assert Decimal(site.meter(7000)["amount"]) == 1


def test_a_line_that_is_one_answer_behind_does_not_pass_for_a_lost_lock(site, card):
    site.start(card)
    reader, waiting = site.pile.hardware.reader, [bytes.fromhex("9406")]
    sam_apdu, version = reader.sam_apdu, reader.version

    def behind(*arguments, **options):
        waiting.append(sam_apdu(*arguments, **options))
        return waiting.pop(0)

    reader.sam_apdu, reader.version = behind, lambda: waiting.clear() or version()
    site.stop(0)
    site.tap(card, hold_s=5)
    assert (site.states(), card.memory.locked) == (["settled"], False)
