"""The terminal, the issuer, the virtual card and the virtual SAM together."""

import json
from contextlib import nullcontext
from datetime import date
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargecard.cards.apdu import Command, Op
from chargecard.cards.crypto import SUITES
from chargecard.cards.errors import NoApplication, NoGreyLock, NotGenuine, WrongPin
from chargecard.cards.results import LockStatus
from chargecard.errors import UsageError
from chargecard.sim.builtin import (
    CARD_KINDS,
    OTHER_TERMINAL_ID,
    TEST_KEYS,
    TEST_PIN,
    make_card,
    make_sam,
    restore,
)
from chargecard.sim.t0 import T0
from tests.cards.desk import LATER, WHEN, Desk, h, refused

PROFILES = [
    {},
    {"cipher": "sm4", "mutual_authentication": True},
    {"account": "deposit", "pin_format": "ascii", "application": "3F02", "key_index": 4},
    {"lock_type": "92", "debit_type": "94", "unlock_type": "96", "sam_counter_step": 0},
    {"balance_mask": "7FFFFFFF", "unit": "0.0001", "needs_pin": True},
    {"diversification": ["serial", "issuer", "1122334455667788"], "mutual_authentication": True},
]
each_profile = pytest.mark.parametrize("profile", PROFILES, ids=range(len(PROFILES)))


@each_profile
def test_a_charge_survives_a_power_cut_at_every_step(profile):
    desk = Desk(profile=profile, guards_debit=True)
    before = desk.purse.balance()
    assert before * desk.profile.unit == 200
    desk.lock_card()
    desk.cut_power()
    proof = desk.purse.lock_proof()
    assert (proof.status, proof.balance, proof.when) == (LockStatus.LOCKED, before, WHEN)
    assert (proof.terminal_id, proof.offline_seq) == (desk.tid, desk.init.offline_seq)
    lock = {"terminal_id": desk.tid, "terminal_seq": desk.grant.terminal_seq}
    assert proof.gtac == desk.issuer.gtac(when=WHEN, **lock)
    desk.sam.certify_lock(proof.mac2)
    desk.cut_power()
    gmac = desk.gmac(390)
    desk.cut_power()
    assert desk.sam.last_grant(desk.grant.terminal_seq).gmac == gmac
    tac = desk.debit(390, gmac)
    assert tac == desk.issuer.debit_tac(amount=390, when=LATER, **lock)
    desk.cut_power()
    proof = desk.purse.lock_proof()
    assert (proof.status, proof.amount, proof.tac) == (LockStatus.TAC_UNREAD, 390, tac)
    desk.purse.clear_tac_flag()
    assert desk.purse.lock_proof().status is LockStatus.FREE
    with refused(0x6901):
        desk.debit(390, gmac)
    assert desk.purse.balance() == before - 390


@each_profile
def test_a_load_and_a_purchase_leave_proofs_and_a_log(profile):
    desk = Desk(profile=profile, balance=100)
    assert desk.purse.load_proof(0) is None
    tac = desk.load(50)
    deal = {"terminal_id": desk.tid, "when": WHEN}
    after = desk.init.raw_balance + 50
    assert tac == desk.issuer.load_tac(balance_after=after, online_seq=0, amount=50, **deal)
    assert desk.purse.load_proof(0).tac == tac
    proof = desk.buy(120)
    desk.cut_power()
    assert (desk.purse.purchase_proof(0), desk.purse.purchase_proof(1)) == (proof, None)
    seq = desk.grant.terminal_seq
    assert proof.tac == desk.issuer.purchase_tac(amount=120, terminal_seq=seq, **deal)
    assert [entry.amount for entry in desk.purse.log()] == [120, 50]
    with refused(0x9401):
        desk.buy(31)
    assert desk.purse.balance() == 30


@each_profile
def test_the_issuer_releases_a_card_locked_elsewhere(profile):
    desk = Desk("purse-locked", profile=profile, balance=1000)
    assert desk.purse.lock_proof().terminal_id == OTHER_TERMINAL_ID
    deal = {"amount": 250, "terminal_id": desk.tid, "when": LATER}
    init = desk.purse.init_unlock(desk.tid)
    with refused(0x9302):
        desk.purse.unlock(amount=1, when=LATER, mac2=desk.issuer.grant_unlock(init, **deal))
    init = desk.purse.init_unlock(desk.tid)
    mac3 = desk.purse.unlock(amount=250, when=LATER, mac2=desk.issuer.grant_unlock(init, **deal))
    assert mac3 == desk.issuer.unlock_mac3(init, **deal)
    assert (desk.card.balance, desk.card.locked) == (750, False)


def test_the_grey_macs_follow_their_definitions():
    desk = Desk(random=lambda _: h("A1A2A3A4"), sam={"random": lambda _: h("B1B2B3B4")})
    desk.lock()
    des = SUITES["3des"]
    key = des.diversify(TEST_KEYS["purchase"], desk.info.serial[2:])
    key = des.encrypt(des.encrypt(key, h("A1A2A3A4 0000 0001")), h("B1B2B3B4 80000000"))
    assert desk.grant.mac1 == des.mac(key, h("91 110000000001 20260301080000"))
    assert desk.locked.mac2 == des.mac(key, h("00004E20 0000"))
    assert desk.gmac(300) == des.mac(key, h("0000012C"))


def test_a_confirmed_lock_takes_six_exchanges():
    desk = Desk()
    desk.to_sam.sent.clear()
    assert desk.purse.lock_proof() is None
    desk.lock()
    assert [apdu[:2].hex() for apdu in desk.to_card.sent] == ["00a4", "e0ca", "e07a", "e07c"]
    assert [apdu[:2].hex() for apdu in desk.to_sam.sent] == ["e040", "e042"]


def test_a_charge_works_under_t0():
    desk, t0 = Desk(profile={"mutual_authentication": True}), T0()
    desk.to_sam.process = lambda apdu: t0.exchange(apdu, desk.sam_chip.process)
    desk.cut_power()
    desk.lock()
    desk.debit(0, desk.gmac(0))
    assert (desk.card.balance, desk.card.locked) == (20000, False)
    assert h("00C000000C") in desk.to_sam.sent


def test_a_locked_card_refuses_other_changes():
    desk = Desk("purse-locked")
    for attempt in (desk.lock, lambda: desk.buy(1), lambda: desk.load(1)):
        with refused(0x9408):
            attempt()


def test_a_debit_checks_counter_then_balance_then_gmac_and_three_bad_gmacs_block():
    desk = Desk()
    desk.lock()
    gmac = desk.gmac(100)
    with refused(0x9406):
        desk.debit(20001, gmac, offline_seq=5)
    with refused(0x9401):
        desk.debit(20001, gmac)
    for _ in range(3):
        with refused(0x9302):
            desk.debit(99, gmac)
    with refused(0x9303):
        desk.debit(100, gmac)
    with refused(0x9303):
        desk.cut_power()
    assert desk.card.balance == 20000


def test_a_command_needs_its_own_initialize_since_the_last_reset():
    desk = Desk()
    desk.buy(1)
    again = {"terminal_seq": desk.grant.terminal_seq, "when": WHEN, "mac1": desk.grant.mac1}
    for before in (lambda: None, lambda: desk.purse.init_lock(desk.tid)):
        before()
        with refused(0x6901):
            desk.purse.purchase(**again)
    desk.purse.init_purchase(1, desk.tid)
    desk.present()
    with refused(0x6901):
        desk.purse.purchase(**again)
    assert desk.card.balance == 19999


def test_an_exhausted_counter_is_refused():
    desk = Desk(offline_seq=0xFFFE)
    desk.lock()
    desk.debit(1, desk.gmac(1))
    with refused(0x9402):
        desk.lock()


def test_the_log_keeps_ten_records():
    desk = Desk()
    for amount in range(12):
        desk.buy(amount)
    assert [entry.amount for entry in desk.purse.log(50)] == list(range(11, 1, -1))


def test_pin_tries_count_down_outlast_power_and_block():
    desk = Desk("purse-pin")
    with refused(0x6982):
        desk.lock()
    with refused(0x63C2):
        desk.purse.verify_pin("0000")
    desk.purse.verify_pin(TEST_PIN)
    desk.lock()
    for left in (2, 1, 0):
        desk.cut_power()
        with refused(0x63C0 + left):
            desk.purse.verify_pin("0000")
    with pytest.raises(WrongPin, match="blocked"):
        desk.purse.verify_pin(TEST_PIN)


def test_a_load_always_needs_the_pin():
    desk = Desk()
    with refused(0x6982):
        desk.purse.init_load(1, desk.tid)


def test_a_forged_card_is_caught_by_the_sam_and_by_the_issuer():
    desk = Desk("purse-forged")
    with pytest.raises(NotGenuine, match="MAC1"):
        desk.load(1)
    with refused(0x9302):
        desk.buy(1)
    desk.lock_card()
    with refused(0x9302):
        desk.sam.certify_lock(desk.locked.mac2)
    with refused(0x6901):
        desk.gmac(1)
    with pytest.raises(NotGenuine, match="mutual authentication"):
        Desk("purse-forged", profile={"mutual_authentication": True})


def test_a_card_with_other_keys_refuses_the_lock():
    desk = Desk("purse-other-keys")
    with refused(0x9302):
        desk.lock_card()
    assert not desk.card.locked


def test_a_card_that_wants_authentication_refuses_a_terminal_without_it():
    desk = Desk(profile={"mutual_authentication": True})
    desk.purse.select()
    desk.purse.challenge()
    with refused(0x6300):
        desk.purse.external_authenticate(bytes(8))
    with refused(0x6982):
        desk.lock()


@pytest.mark.parametrize("refuses", [True, False])
def test_a_sam_may_refuse_repeats_but_never_grants_a_second_amount(refuses):
    desk = Desk(sam={"refuses_repeats": refuses})
    desk.lock()
    with refused(0x6901) if refuses else nullcontext():
        desk.sam.certify_lock(desk.locked.mac2)
    gmac = desk.gmac(5)
    with refused(0x6901) if refuses else nullcontext():
        assert desk.gmac(5) == gmac
    with refused(0x6901):
        desk.gmac(6)


def test_other_work_does_not_disturb_an_open_lock():
    desk = Desk()
    desk.lock()
    desk.sam.encrypt(bytes(8), key_version=1, factors=desk.factors)
    desk.sam.select_master_file()
    assert desk.sam.info().serial.endswith(desk.tid)
    desk.sam.select_application()
    desk.debit(7, desk.gmac(7))
    assert desk.card.balance == 19993


def test_a_sam_that_lost_its_lock_grants_nothing():
    desk = Desk()
    desk.lock()
    desk.sam_chip.lose_lock()
    with refused(0x6901):
        desk.gmac(1)
    with refused(0x9406):
        desk.sam.last_grant(desk.grant.terminal_seq)


@pytest.mark.parametrize("room", [1, 2])
def test_a_second_lock_overwrites_the_first_unless_the_sam_has_room(room):
    first = Desk(profile={"sam_open_locks": room})
    second = Desk(profile={"sam_open_locks": room}, uid="01020304")
    second.sam_chip = first.sam_chip
    first.lock()
    second.lock()
    with refused(0x6901) if room == 1 else nullcontext():
        first.debit(1, first.gmac(1))
    second.debit(2, second.gmac(2))
    assert (first.card.locked, second.card.locked) == (room == 1, False)


def test_each_kind_is_what_its_name_says():
    assert Desk("purse-b").card.type_b
    assert Desk("purse-b").purse.lock_proof().status is LockStatus.FREE
    assert [Desk(kind).purse.balance() for kind in ("purse-low", "purse-empty")] == [500, 0]
    assert not Desk("purse-expired").info.valid_on(date(2020, 1, 1))
    assert Desk(expiry="2031-05-06").info.expiry == date(2031, 5, 6)
    with pytest.raises(NoApplication):
        Desk("purse-foreign")
    prepay = Desk("purse-prepay")
    with pytest.raises(NoGreyLock):
        prepay.purse.lock_proof()
    prepay.buy(1)
    assert prepay.card.balance == 19999


def test_cards_and_sams_are_distinct_and_survive_json():
    cards = [make_card(kind) for kind in CARD_KINDS]
    assert len({card.uid for card in cards}) == len(cards)
    numbers = [card.number for card in cards if hasattr(card, "number")]
    assert len(set(numbers)) == len(numbers)
    assert make_sam(1).terminal_id != make_sam(2).terminal_id
    for chip in (*cards, make_sam()):
        assert restore(json.loads(json.dumps(chip.dump()))).dump() == chip.dump()


def test_seeded_randomness_repeats():
    first, second = (make_card("purse-locked", random=Random(1).randbytes) for _ in range(2))
    assert first.dump() == second.dump()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: make_card("visa"), "use one of purse"),
        (lambda: make_card("purse", balance=-1), "balance"),
        (lambda: make_card("purse", uid="0102"), "4, 7 or 10"),
        (lambda: make_card("purse", serial="01"), "serial"),
        (lambda: make_card("purse", colour="red"), "colour"),
        (lambda: make_card("m1-blank", balance=1), "has no balance"),
        (lambda: make_card("m1-value", balance=2**24), "balance"),
        (lambda: make_sam(terminal_id="01"), "terminal_id"),
        (lambda: restore({"kind": "mifare"}), "not the dump"),
        (lambda: restore({"kind": "purse"}), "uid"),
    ],
)
def test_a_wrong_request_for_a_chip_is_explained_in_one_line(make, cause):
    with pytest.raises(UsageError, match=cause) as caught:
        make()
    assert "\n" not in str(caught.value)


@given(st.integers(0, 2**32))
def test_garbage_gets_a_status_word_and_moves_no_money(seed):
    desk, random = Desk(), Random(seed)
    for op in random.choices(list(Op), k=40):
        size = random.choice([0, 1, 2, 4, 7, 8, 11, 15, 19, 27, 28])
        data = (b"\x01" + random.randbytes(size))[:size]
        p1 = random.choice([0, 5, 0x27, 0x95]) if op.p1 is None else op.p1
        apdu = bytes(Command(op.cla, op.ins, p1, random.randrange(3), data))
        for chip in (desk.card, desk.sam_chip):
            assert chip.process(apdu[: random.choice([3, 6, 99, 99, 99])])[-2] >> 4 in (6, 9)
    assert (desk.card.balance, desk.card.locked) == (20000, False)
