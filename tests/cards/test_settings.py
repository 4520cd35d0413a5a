"""The profiles and the key file, as people write them."""

import re
import tomllib
from decimal import Decimal
from pathlib import Path

import pytest
from pydantic import ValidationError

from chargecard.cards.keys import KEY_NAMES, Keys
from chargecard.cards.profile import MifareProfile, PurseProfile
from chargecard.errors import UsageError
from chargecard.sim.builtin import CARD_KINDS, TEST_KEYS, make_card, make_sam

KEY = "00112233445566778899AABBCCDDEEFF"
MANUAL = Path(__file__).parents[2] / "docs"
DOCS = (MANUAL / "cards.md").read_text(encoding="utf-8")


def test_friendly_spellings():
    text = """
        application = "a0 00 00 00 03"
        account = "Deposit"
        cipher = "SM4"
        lock_type = "0x92"
        debit_type = 0x94
        key_index = "0A"
        unit = 0.0001
        balance_mask = "7FFFFFFF"
    """
    profile = PurseProfile(**tomllib.loads(text))
    assert (profile.application.hex(), profile.p2, profile.needs_pin) == ("a000000003", 1, True)
    assert (profile.lock_type, profile.debit_type, profile.key_index) == (0x92, 0x94, 10)
    assert (profile.cipher, profile.unit) == ("sm4", Decimal("0.0001"))
    assert PurseProfile(**profile.model_dump(mode="json")) == profile


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lock_type = 91", 'write "91" in quotes'),
        ('application = "3F0"', "whole bytes of hex"),
        ('application = "3F0102"', "file ID of 2 bytes"),
        ("key_index = 256", "255"),
        ("key_index = true", "integer"),
        ('unit = "0.05"', "yuan in one unit"),
        ('balance_mask = "80000000"', "low bits"),
        ('diversification = ["uid"]', "a factor is"),
        ('account = "deposit"\nneeds_pin = false', "always needs the PIN"),
        ("sam_slot = 0", "1"),
        ("colour = 1", "Extra"),
    ],
)
def test_a_wrong_setting_is_refused_with_its_cure(text, cause):
    with pytest.raises(ValidationError) as caught:
        PurseProfile(**tomllib.loads(text))
    assert cause in caught.value.errors()[0]["msg"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "gbk"])
def test_a_key_file_is_read_however_it_was_saved(tmp_path, encoding):
    path = tmp_path / "keys.toml"
    path.write_bytes(
        f'# 圈存密钥\r\nLoad\u3000= "{bytes.fromhex(KEY).hex(" ")}"\r\n'.encode(encoding)
    )
    keys = Keys.load(path)
    assert keys["load"] == bytes.fromhex(KEY)
    assert repr(keys) == "<Keys: load>"
    with pytest.raises(UsageError, match=r"keys\.toml: no tac key"):
        keys["tac"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no keys"),
        (f"\nload = {KEY}", "line 2: not valid TOML"),
        (f'load = "{KEY}00"', "load as 32 hex digits"),
        (f"load = 0x{KEY}", "load as 32 hex digits"),
        (f'{KEY} = "load"', "entry 1 has an unknown name"),
        (f'load = "{KEY}"\nLOAD = "{KEY}"', "given twice"),
        (f"[{KEY}]\n[{KEY}]", "not valid TOML"),
        pytest.param("load = " + "[" * 5000, "not valid TOML", id="deep"),
        pytest.param("#" * 70000, "at most 64 KiB", id="huge"),
    ],
)
def test_a_wrong_key_file_is_explained_without_quoting_it(tmp_path, text, cause):
    path = tmp_path / "keys.toml"
    path.write_text(text)
    with pytest.raises(UsageError, match=cause) as caught:
        Keys.load(path)
    assert KEY[8:20] not in str(caught.value)
    assert caught.value.__context__ is None


def test_a_missing_key_file_is_named(tmp_path):
    with pytest.raises(UsageError, match=r"nowhere\.toml: cannot read"):
        Keys.load(tmp_path / "nowhere.toml")


def test_a_chips_memory_shows_no_key_or_pin():
    assert repr(make_card("purse").memory) == "PurseMemory()"
    assert repr(make_sam().memory) == "SamMemory()"


def test_the_manual_names_every_setting_and_card_and_gives_the_test_keys(tmp_path):
    for name in (*PurseProfile.model_fields, *MifareProfile.model_fields):
        assert f"`{name}`" in DOCS
    emulator = (MANUAL / "emulator.md").read_text(encoding="utf-8")
    assert [kind for kind in CARD_KINDS if f"`{kind}`" not in emulator] == []
    path = tmp_path / "keys.toml"
    path.write_text(re.search(r"(?s)```toml\n(# The test keys.*?)```", DOCS)[1])
    keys = Keys.load(path)
    assert all(keys[name] == TEST_KEYS[name] for name in KEY_NAMES)
