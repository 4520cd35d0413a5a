from dataclasses import replace
from itertools import count

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargecard.cards.crypto import SUITES
from chargecard.cards.errors import CannotIssue, CardError, MalformedAnswer, NoRecord
from chargecard.cards.keys import Keys
from chargecard.cards.mifare import MAX_BALANCE, Record, SamKeys, SoftwareKeys, ValueCard
from chargecard.cards.profile import MifareProfile, PurseProfile
from chargecard.cards.sam import Sam
from chargecard.errors import UsageError
from chargecard.sim.builtin import TEST_KEYS, DirectBlocks, make_card, make_sam
from chargecard.sim.mifare import Refused
from tests.cards.desk import WHEN, Tap, h

PROFILE = MifareProfile()
SERIAL, TID = h("0000000012345678"), h("110000000001")
DES = SUITES["3des"]


class Torn(Exception):
    pass


class Tearing(DirectBlocks):
    """The card leaves once `budget` bytes are written. `rest` fills the torn data block."""

    def __init__(self, chip, budget, rest=None):
        super().__init__(chip)
        self.chip, self.budget, self.rest = chip, budget, rest
        self.write_block = self._write

    def _write(self, block, data):
        done, self.budget = self.budget, self.budget - 16
        if done >= 16:
            return self.chip.write(block, data)
        self.chip.write(block, data[:done] + (self.rest or self.chip.blocks[block])[done:])
        self.chip.reset()
        raise Torn


def value_card(chip, blocks=None, keys=TEST_KEYS, profile=PROFILE):
    return ValueCard(blocks or DirectBlocks(chip), chip.uid, SoftwareKeys(keys, profile), profile)


def issue(chip, blocks=None, serial=SERIAL, **options):
    card = value_card(chip, blocks, **options)
    return card.issue(serial, 500, refused=Refused, find_again=lambda: chip.uid)


def signed(chip, body):
    key = DES.diversify(TEST_KEYS["mifare_mac"], b"\x04" + chip.uid + bytes(3))
    return body + DES.mac(key, body + chip.uid)


def test_the_bytes_on_the_card_are_as_documented():
    chip = make_card("m1-blank")
    value_card(chip).write(issue(chip).lock(TID, h("19690102000001")))
    first = h("10 000000 0000000012345678 0001F4 000000 000000000000 00000000")
    second = h("11 000001 0000000012345678 0001F4 000000 110000000001 00015181")
    assert chip.blocks[4] + chip.blocks[5] == signed(chip, first)
    assert chip.blocks[8] + chip.blocks[9] == signed(chip, second)
    key = DES.diversify(TEST_KEYS["mifare_sector"], b"\x04" + chip.uid + bytes(3))
    secret = DES.encrypt(key, b"chargecard keys1")
    assert chip.blocks[7] == chip.blocks[11] == secret[:6] + h("FF078069") + secret[6:12]


@pytest.mark.parametrize("cipher", ["3des", "sm4"])
@pytest.mark.parametrize("uid", ["01020304", "04010203040506"])
def test_a_pile_with_only_a_sam_charges_a_card_issued_in_software(cipher, uid):
    profile = MifareProfile(cipher=cipher, sector=14, key_version=9)
    chip = make_card("m1-value", uid=uid, profile=profile)
    tap = Tap(make_sam(mifare_profile=profile).process)
    sam = Sam(tap, PurseProfile())
    sam.open()
    tap.sent.clear()
    pile = ValueCard(DirectBlocks(chip), chip.uid, SamKeys(sam, profile), profile)
    pile.write(pile.read().lock(TID, WHEN))
    assert len(tap.sent) == 6
    pile.write(pile.read().debit(390))
    record = value_card(chip, profile=profile).read()
    assert record == Record(record.serial, 2, 19610, False, TID, WHEN, 390)


def test_a_kept_card_asks_the_sam_only_for_what_is_new():
    chip, tap = make_card("m1-value"), Tap(make_sam().process)
    sam = Sam(tap, PurseProfile())
    sam.open()
    card = ValueCard(DirectBlocks(chip), chip.uid, SamKeys(sam, PROFILE), PROFILE)
    lock = card.read().lock(TID, WHEN)
    written = card.write(lock)
    assert card.holds(written) and card.genuine(written)
    tap.sent.clear()
    assert (card.read(), tap.sent) == (lock, [])
    chip.blocks[8] = chip.blocks[8][:14] + b"\xff\xff"  # the balance, under the same MAC
    assert card.read().counter == 0


@pytest.mark.parametrize("at", range(32))
def test_a_write_is_confirmed_only_with_every_byte_right(at):
    chip = make_card("m1-value")
    card = value_card(chip)
    written = card.write(card.read().lock(TID, WHEN))
    spoilt = written[:at] + bytes([written[at] ^ 2]) + written[at + 1 :]
    chip.blocks[8:10] = spoilt[:16], spoilt[16:]
    assert not card.holds(written) and not card.genuine(spoilt)


def test_no_mac_is_written_behind_a_first_block_that_never_arrived():
    """A later write of that same block would bring this record to life."""
    chip = make_card("m1-value")
    blocks, before = DirectBlocks(chip), list(chip.blocks)
    card = ValueCard(blocks, chip.uid, value_card(chip)._keys, PROFILE)
    write = blocks.write_block
    blocks.write_block = lambda block, data: block % 4 and write(block, data)
    with pytest.raises(MalformedAnswer):
        card.write(card.read().lock(TID, WHEN))
    assert chip.blocks == before


@pytest.mark.parametrize("rest", [None, bytes(16), b"\xff" * 16])
def test_a_write_torn_at_any_byte_leaves_the_previous_record(rest):
    chip = make_card("m1-value")
    card = value_card(chip)
    for step in (lambda r: r.lock(TID, WHEN), lambda r: r.debit(390), lambda r: r.top_up(1)):
        before, blocks = card.read(), list(chip.blocks)
        for budget in range(32):
            chip.blocks = list(blocks)
            with pytest.raises(Torn):
                value_card(chip, Tearing(chip, budget, rest)).write(step(before))
            assert card.read() == before
            card.write(step(before))
            assert card.read() == step(before)
    assert card.read().balance == 19611


def test_issuing_torn_at_any_byte_is_finished_by_issuing_again():
    for budget in count():
        chip = make_card("m1-blank")
        try:
            issue(chip, Tearing(chip, budget))
        except Torn:
            assert issue(chip) == value_card(chip).read() == Record(SERIAL, 0, 500)
            assert b"\xff" * 6 not in chip.blocks[7] + chip.blocks[11]
        else:
            break
    assert budget == 64


def test_an_issued_card_is_never_issued_over():
    chip = make_card("m1-s70-blank")
    record = issue(chip)
    assert issue(chip) == record
    with pytest.raises(CannotIssue, match="already issued, as number 0000000012345678"):
        issue(chip, serial=bytes(8))
    value_card(chip).write(record.lock(TID, WHEN))
    with pytest.raises(CannotIssue, match="already issued"):
        issue(chip)


@pytest.mark.parametrize(
    ("block", "data", "cause"),
    [
        (10, b"someone's ticket", "holds other data"),
        (11, h("A0" * 6 + "FF078069" * 2 + "0000"), "key"),
    ],
)
def test_a_card_in_other_use_is_left_alone(block, data, cause):
    chip = make_card("m1-blank")
    chip.blocks[block] = data
    before = chip.dump()
    with pytest.raises(CannotIssue, match=f"sector 2.*{cause}"):
        issue(chip)
    assert chip.dump() == before


def test_a_missing_key_shows_before_the_card_is_changed():
    chip = make_card("m1-blank")
    with pytest.raises(UsageError, match="no mifare_mac key"):
        issue(chip, keys=Keys({"mifare_sector": bytes(16)}))
    assert chip.dump() == make_card("m1-blank").dump()


def test_issuing_stops_if_another_card_takes_its_place():
    chip = make_card("m1-value")
    with pytest.raises(CannotIssue, match="left"):
        value_card(chip).issue(SERIAL, refused=Refused, find_again=lambda: b"else")


def test_a_record_copied_to_another_card_is_worthless():
    rich, other = make_card("m1-value"), make_card("m1-value", uid="01020304", balance=0)
    assert rich.blocks[7] != other.blocks[7]
    other.blocks[4:6] = rich.blocks[4:6]
    with pytest.raises(NoRecord):
        value_card(other).read()


@given(st.integers(0, 31), st.integers(1, 255))
def test_any_changed_byte_voids_a_record(at, flip):
    chip = make_card("m1-value")
    block = bytearray(chip.blocks[4 + at // 16])
    block[at % 16] ^= flip
    chip.blocks[4 + at // 16] = bytes(block)
    with pytest.raises(NoRecord):
        value_card(chip).read()


def test_a_short_read_does_not_bring_back_the_older_record():
    chip = make_card("m1-value")
    card = value_card(chip)
    card.write(card.read().lock(TID, WHEN))
    chip.blocks[9] = chip.blocks[9][:15]
    with pytest.raises(MalformedAnswer):
        card.read()


def test_a_newer_format_is_refused_rather_than_rolled_back():
    chip = make_card("m1-value")
    data = signed(chip, h("20 000001") + bytes(24))
    chip.blocks[8:10] = data[:16], data[16:]
    with pytest.raises(CardError, match="format 2; upgrade"):
        value_card(chip).read()


@pytest.mark.parametrize("when", ["19691231160000", "19700101080000", "21041231235959"])
def test_the_time_of_a_wrong_clock_still_fits(when):
    card = value_card(make_card("m1-value"))
    card.write(card.read().lock(TID, h(when)))
    assert card.read().when == h(when)


def test_a_record_refuses_what_would_lose_money():
    free = Record(SERIAL, 0, 100)
    locked = replace(free, locked=True)
    for wrong in (
        lambda: free.debit(1),
        lambda: free.top_up(MAX_BALANCE),
        lambda: free.top_up(-1),
        lambda: locked.lock(TID, WHEN),
        lambda: locked.top_up(1),
        lambda: locked.debit(101),
        lambda: locked.debit(-1),
    ):
        with pytest.raises(CardError):
            wrong()
