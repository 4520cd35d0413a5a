"""The terminal's commands against literal bytes, with no virtual chip to share a mistake."""

from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargecard.cards import results as r
from chargecard.cards.errors import (
    CardError,
    MalformedAnswer,
    NoApplication,
    NoGreyLock,
    WrongPin,
)
from chargecard.cards.profile import PurseProfile
from chargecard.cards.purse import Purse
from chargecard.cards.sam import Sam
from chargecard.errors import UsageError
from tests.cards.desk import WHEN, h, refused, script

PROFILE = PurseProfile()
TID, DT = "112233445566", WHEN.hex()
FILE_15 = "8600000000000001 02 01 00110102030405060708 20200101 20291231 ABCD"
SERIAL = h("00110102030405060708")
INIT = r.Initialized(1000, 1000, 7, 0, 1, 0, h("A1A2A3A4"))
M1, M2 = h("B1B2B3B4"), h("C1C2C3C4")
BOTH = "B1B2B3B4 C1C2C3C4"
FACTORS = PROFILE.factors(SERIAL)

CARD = {
    "balance": (lambda p: p.balance(), "805C000204", "000003E8", 1000),
    "pin": (lambda p: p.verify_pin("12345"), "0020000003 12345F", "", None),
    "init lock": (
        lambda p: p.init_lock(h(TID)),
        f"E07A080207 01 {TID} 0F",
        "000003E8 0007 000000 01 00 A1A2A3A4",
        INIT,
    ),
    "lock": (
        lambda p: p.lock(terminal_seq=9, terminal_random=M2, when=WHEN, mac1=M1),
        f"E07C080013 00000009 C1C2C3C4 {DT} B1B2B3B4 08",
        BOTH,
        r.Locked(gtac=M1, mac2=M2),
    ),
    "debit": (
        lambda p: p.debit(
            amount=300, offline_seq=7, terminal_id=h(TID), terminal_seq=9, when=WHEN, gmac=M1
        ),
        f"E07E08021B 0000012C 0008 {TID} 0000000A {DT} B1B2B3B4 04",
        "C1C2C3C4",
        M2,
    ),
    "proof, locked": (
        lambda p: p.lock_proof(),
        "E0CA00001E",
        f"01 91 02 000003E8 0008 {TID} {DT} {BOTH}",
        r.LockProof(r.LockStatus.LOCKED, 0x91, 2, 1000, 8, h(TID), WHEN, mac2=M1, gtac=M2),
    ),
    "proof, debited": (
        lambda p: p.lock_proof(),
        "E0CA00001E",
        f"10 93 02 000002BC 0008 {TID} {DT} 0000012C C1C2C3C4",
        r.LockProof(r.LockStatus.TAC_UNREAD, 0x93, 2, 700, 8, h(TID), WHEN, amount=300, tac=M2),
    ),
    "clear": (lambda p: p.clear_tac_flag(), "E0CA010000", "", None),
    "purchase proof": (lambda p: p.purchase_proof(7), "805A000602 0008 08", BOTH, r.Proof(M2, M1)),
    "load proof": (lambda p: p.load_proof(7), "805A000202 0008 08", BOTH, r.Proof(M2, M1)),
    "init unlock": (
        lambda p: p.init_unlock(h(TID)),
        f"E07A090207 01 {TID} 12",
        f"000003E8 0008 0003 01 00 {BOTH}",
        r.UnlockInitialized(1000, 1000, 8, 3, 1, 0, M1, M2),
    ),
    "unlock": (
        lambda p: p.unlock(amount=300, when=WHEN, mac2=M1),
        f"E07E09000F 0000012C {DT} B1B2B3B4 04",
        "C1C2C3C4",
        M2,
    ),
}
SAM = {
    "info": (
        lambda s: s.info(),
        "00B095000E",
        "00110102030405060708 01 02 ABCD",
        r.SamInfo(SERIAL, 1, 2, h("ABCD")),
    ),
    "init purchase": (
        lambda s: s.init_purchase(INIT, amount=300, when=WHEN, factors=FACTORS),
        f"807000001C A1A2A3A4 0007 0000012C 06 {DT} 01 00 0102030405060708 08",
        "00000009 B1B2B3B4",
        r.PurchaseGrant(9, M1),
    ),
    "certify purchase": (lambda s: s.certify_purchase(M1), "8072000004 B1B2B3B4", "", None),
    "init lock": (
        lambda s: s.init_lock(INIT, when=WHEN, factors=FACTORS),
        f"E04000001C A1A2A3A4 0007 000003E8 91 {DT} 01 00 0102030405060708 0C",
        f"00000009 {BOTH}",
        r.LockGrant(9, M1, M2),
    ),
    "certify lock": (lambda s: s.certify_lock(M1), "E042000004 B1B2B3B4", "", None),
    "debit": (
        lambda s: s.grant_debit(serial=SERIAL, offline_seq=7, amount=300),
        "E04400000F 93 0102030405060708 0008 0000012C 08",
        BOTH,
        r.DebitGrant(M1, M2),
    ),
    "get gmac": (lambda s: s.last_grant(9), "E046000004 00000009 08", BOTH, r.DebitGrant(M1, M2)),
}
CASES = [pytest.param(Purse, *case, id=name) for name, case in CARD.items()]
CASES += [pytest.param(Sam, *case, id=f"SAM {name}") for name, case in SAM.items()]


@pytest.mark.parametrize(("side", "call", "command", "answer", "result"), CASES)
def test_each_method_is_one_exchange_of_these_bytes(side, call, command, answer, result):
    chip = script(answer + "9000")
    assert call(side(chip, PROFILE)) == result
    assert chip.sent == [h(command)]


@given(st.sampled_from(CASES), st.binary(max_size=32), st.sampled_from(["", "9000", "6102"]))
def test_any_answer_gives_a_result_or_a_card_error(case, data, status):
    side, call, _, _, result = case.values
    try:
        assert isinstance(call(side(script(data.hex() + status), PROFILE)), type(result) | None)
    except CardError as error:
        assert "\n" not in str(error)


def test_file_15_comes_from_the_fci_in_one_exchange():
    card = script(f"6F2E 8409A00000000386980701 A521 9F0C1E {FILE_15} 9000")
    info = Purse(card, PROFILE).select()
    assert card.sent == [h("00A4040009 A00000000386980701")]
    assert (info.number, info.issuer_data) == ("00110102030405060708", h("ABCD"))
    days = ["2019-12-31", "2020-01-01", "2029-12-31", "2030-01-01"]
    assert [info.valid_on(date.fromisoformat(day)) for day in days] == [False, True, True, False]


@pytest.mark.parametrize(
    "fci", ["", "6F04 84023F01", "6F7F 84", "6F06 A504 9F0C01AA", "9F0C1E" + "00" * 30]
)
def test_file_15_is_read_where_the_fci_has_no_usable_copy(fci):
    card = script(fci + "9000", FILE_15 + "9000")
    assert Purse(card, PurseProfile(application="3F01")).select().serial == SERIAL
    assert card.sent == [h("00A40000023F01"), h("00B095001E")]


def test_a_longer_file_15_is_accepted():
    card = script("9000", "6C20", FILE_15 + "0000 9000")
    assert Purse(card, PROFILE).select().expiry == date(2029, 12, 31)


def test_an_impossible_date_is_named():
    card = script("9000", FILE_15.replace("20291231", "20291332") + "9000")
    with pytest.raises(MalformedAnswer, match="expiry date, 20291332"):
        Purse(card, PROFILE).select()


def test_a_foreign_card_differs_from_a_blocked_one():
    with pytest.raises(NoApplication):
        Purse(script("6A82"), PROFILE).select()
    with pytest.raises(CardError, match="locked for good") as caught:
        Purse(script("9303"), PROFILE).select()
    assert not isinstance(caught.value, NoApplication)


def test_never_locked_differs_from_having_no_grey_lock():
    assert Purse(script("6985"), PROFILE).lock_proof() is None
    for status in ("6D00", "6E00", "6A81"):
        with pytest.raises(NoGreyLock):
            Purse(script(status), PROFILE).lock_proof()
    with refused(0x6982):
        Purse(script("6982"), PROFILE).lock_proof()
    with pytest.raises(MalformedAnswer, match="unknown status 07"):
        Purse(script("07" * 30 + "9000"), PROFILE).lock_proof()


@pytest.mark.parametrize(("status", "tries"), [("63C2", 2), ("63C0", 0), ("6983", 0)])
def test_a_wrong_pin_gives_the_tries_left(status, tries):
    card = script(status)
    with pytest.raises(WrongPin) as caught:
        Purse(card, PurseProfile(pin_format="ascii")).verify_pin("4711")
    assert (caught.value.tries_left, card.sent) == (tries, [h("0020000004") + b"4711"])


@pytest.mark.parametrize(
    "call",
    [
        lambda p: p.verify_pin("471"),
        lambda p: p.verify_pin("４７１１"),
        lambda p: p.verify_pin("4711\n"),
        lambda p: p.init_purchase(-1, h(TID)),
        lambda p: p.init_load(2**32, h(TID)),
        lambda p: p.init_lock(b"short"),
        lambda p: p.load(when=WHEN[:6], mac2=M1),
    ],
)
def test_bad_arguments_never_reach_the_card(call):
    card = script("9000")
    with pytest.raises(UsageError) as caught:
        call(Purse(card, PROFILE))
    assert card.sent == []
    assert "471" not in str(caught.value)


def test_a_sam_that_cannot_select_its_master_file_still_opens():
    sam = script("6A82", TID + "9000", "6104", "6F028400 9000")
    assert Sam(sam, PROFILE).open() == h(TID)
    assert sam.sent[:3] == [h("00A40000023F00"), h("00B0960006"), h("00A40000023F01")]


def test_the_counter_can_go_to_the_sam_unchanged():
    sam = script(BOTH + "9000")
    Sam(sam, PurseProfile(sam_counter_step=0)).grant_debit(serial=SERIAL, offline_seq=7, amount=1)
    assert sam.sent == [h("E04400000F 93 0102030405060708 0007 00000001 08")]


def test_des_crypt_is_prepared_then_run():
    chip = script("9000", BOTH + "9000", "9000", "B1B2B3B4 9000")
    sam = Sam(chip, PROFILE)
    assert sam.encrypt(h("11" * 8), key_version=3, factors=FACTORS) == M1 + M2
    assert sam.mac(h("ABCD"), key_version=3, factors=FACTORS) == M1
    assert chip.sent == [
        h("801A270308 0102030405060708"),
        h("80FA000008 1111111111111111"),
        h("801A260308 0102030405060708"),
        h("80FA050010 0000000000000000 ABCD800000000000"),
    ]
