import json

import pytest

from chargecard.sim.mifare import FACTORY_KEY, MifareClassic, Refused
from dcp_protocol.mifare import decode_value, encode_value

KEY_A, KEY_B = b"AAAAAA", b"BBBBBB"
DATA = bytes(range(16))


def card_with(access, model="S50", trailer=7):
    card = MifareClassic(bytes.fromhex("47AD0E5F"), model)
    card.blocks[trailer] = KEY_A + bytes.fromhex(access + "69") + KEY_B
    card.blocks[4] = encode_value(10, 4)
    return card


def allowed(card, action, block=4):
    """The keys with which `action` works."""
    keys = ""
    for key_type, key in (("A", KEY_A), ("B", KEY_B)):
        card.authenticate(block, key, key_type)
        try:
            action()
            keys += key_type
        except Refused:
            pass
    return keys


def test_a_new_card_has_its_uid_in_block_0_and_cannot_change_it():
    card = MifareClassic(bytes.fromhex("47AD0E5F"))
    card.authenticate(0, FACTORY_KEY)
    assert card.read(0)[:8].hex() == "47ad0e5fbb080400"
    assert card.read(3).hex() == "000000000000ff078069ffffffffffff"
    with pytest.raises(Refused):
        card.write(0, DATA)


@pytest.mark.parametrize(("size", "atqa"), [(4, "0200"), (7, "4200"), (10, "8200")])
def test_the_atqa_tells_the_size_of_the_uid(size, atqa):
    assert MifareClassic(bytes(size), "S70").atqa.hex() == atqa


def test_a_value_block_has_the_data_sheet_s_format():
    block = bytes.fromhex("87D61200 7829EDFF 87D61200 11EE11EE")
    assert encode_value(1234567, 17) == block
    assert decode_value(block) == 1234567
    assert decode_value(encode_value(-5, 1)) == -5
    assert decode_value(bytes(16)) is None


@pytest.mark.parametrize(
    ("access", "rights"),
    [
        ("FF0780", ["A", "A", "A", "A"]),  # transport: key B is readable, so it opens nothing
        ("7F0788", ["AB", "AB", "AB", "AB"]),
        ("787788", ["AB", "B", "", ""]),
        ("08778F", ["AB", "B", "B", "AB"]),
        ("0F078F", ["AB", "", "", ""]),
        ("00F0FF", ["", "", "", ""]),
        ("FF0781", ["", "", "", ""]),  # malformed
    ],
)
def test_access_bits_decide_which_key_does_what(access, rights):
    card = card_with(access)
    assert [
        allowed(card, lambda: card.read(4)),
        allowed(card, lambda: card.write(5, DATA)),
        allowed(card, lambda: card.calculate("increment", 4, 1)),
        allowed(card, lambda: card.calculate("decrement", 4, 1)),
    ] == rights


def test_a_large_sector_has_access_bits_for_five_blocks_at_a_time():
    card = card_with("7D2788", "S70", trailer=143)  # the second group is written by B only
    writers = [allowed(card, lambda n=n: card.write(n, DATA), n) for n in range(128, 143)]
    assert writers == ["AB"] * 5 + ["B"] * 5 + ["AB"] * 5


def test_only_key_b_changes_the_keys_of_an_issued_sector_and_neither_is_readable():
    card = card_with("787788")
    card.authenticate(7, KEY_A)
    assert card.read(7).hex() == "000000000000" + "78778869" + "000000000000"
    assert allowed(card, lambda: card.write(7, b"newkey\x78\x77\x88\x69" + KEY_B)) == "B"
    with pytest.raises(Refused):
        card.authenticate(4, KEY_A)
    card.authenticate(4, b"newkey")


def test_a_value_changes_only_at_the_transfer():
    card = card_with("FF0780")
    card.authenticate(4, KEY_A)
    card.calculate("decrement", 4, 3)
    assert decode_value(card.blocks[4]) == 10
    card.transfer(5)
    assert [decode_value(block) for block in card.blocks[4:6]] == [10, 7]


@pytest.mark.parametrize(
    "action",
    [
        lambda card: card.calculate("increment", 4, 2**31 - 1),
        lambda card: card.calculate("increment", 5, 1),
        lambda card: card.transfer(5),
        lambda card: card.read(8),
        lambda card: card.write(4, b"short"),
        lambda card: card.authenticate(64, FACTORY_KEY),
    ],
)
def test_a_refusal_shuts_the_sector(action):
    card = card_with("FF0780")
    card.authenticate(4, KEY_A)
    with pytest.raises(Refused):
        action(card)
    with pytest.raises(Refused):
        card.read(4)


def test_a_dump_restores_the_card():
    card = card_with("787788", "S70")
    dump = json.loads(json.dumps(card.dump()))
    assert MifareClassic.restore(dump).blocks == card.blocks
    with pytest.raises(ValueError, match="256 blocks"):
        MifareClassic.restore({**dump, "blocks": dump["blocks"][1:]})
