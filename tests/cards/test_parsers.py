import re
from datetime import datetime
from functools import reduce
from operator import xor
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargecard.cards.atr import Ats, parse_atr, parse_ats
from chargecard.cards.errors import BadAtr, BadTlv
from chargecard.cards.fields import decode_time, encode_time
from chargecard.cards.tlv import Tlv, encode_tlv, find_tag, parse_tlv
from tests.cards.desk import h

S50 = h("3B8F8001804F0CA000000306030001000000006A")


def test_a_t0_atr_has_no_checksum():
    atr = parse_atr(h("3B 72 96 00 00 AB CD"))
    assert atr.interface == {"TA1": 0x96, "TB1": 0, "TC1": 0}
    assert (atr.protocols, atr.historical, atr.checksum) == ((0,), h("ABCD"), None)
    assert (atr.fi, atr.di, atr.inverse, atr.contactless) == (512, 32, False, False)


def test_global_bytes_call_for_a_checksum_but_are_no_protocol():
    atr = parse_atr(h("3B 80 80 1F 03 1C"))
    assert (atr.protocols, atr.interface["TA3"], atr.checksum) == ((0,), 3, 0x1C)


def test_the_manuals_pcsc_atrs():
    card = parse_atr(S50).storage_card
    assert (card.name, card.standard_name) == ("Mifare Classic 1K", "ISO 14443 A, part 3")
    assert card.mifare_classic
    type_b = h("3B 8C 80 01 50 20 16 21 EE 55 55 55 55 00 81 C1 E4")
    atr = parse_atr(type_b)
    assert (atr.contactless, atr.storage_card, atr.protocols) == (True, None, (0, 1))
    assert atr.historical == type_b[4:-1]


@pytest.mark.parametrize(
    ("atr", "cause"),
    [
        ("", "2 to 33 bytes"),
        ("3B" + "80" * 40, "2 to 33 bytes"),
        ("3C00", "starts with 3B or 3F"),
        ("3B9011", "ends before TD1"),
        ("3B0301", "3 historical bytes, but 1"),
        ("3B8001", "lacks its checksum"),
        ("3B800180", "should be 81"),
        ("3B0000", "should end after 2 bytes"),
    ],
)
def test_a_bad_atr_is_refused_with_its_cause(atr, cause):
    with pytest.raises(BadAtr, match=cause):
        parse_atr(h(atr))


def test_every_atr_in_the_pcsc_tools_list_is_parsed_or_refused_by_name():
    path = Path("/usr/share/pcsc/smartcard_list.txt")
    if not path.exists():
        pytest.skip("pcsc-tools, which holds the list of ATRs, is not installed")
    lines = re.findall(r"(?m)^[0-9A-F]{2}(?: [0-9A-F]{2})+$", path.read_text(errors="replace"))
    refusals = 0
    for line in lines:
        try:
            atr = parse_atr(h(line))
        except BadAtr:
            refusals += 1
        else:
            parts = 2 + len(atr.interface) + len(atr.historical) + (atr.checksum is not None)
            assert parts == len(h(line)), line
    assert len(lines) > 1000
    assert refusals < len(lines) * 0.05


@given(st.binary(max_size=15), st.integers(1, 19), st.integers(1, 255))
def test_a_contactless_atr_parses_back_and_shows_any_damaged_byte(historical, at, flip):
    body = bytes([0x80 | len(historical), 0x80, 0x01]) + historical
    atr = bytearray([0x3B, *body, reduce(xor, body)])
    assert parse_atr(bytes(atr)).historical == historical
    atr[4 + at % (len(atr) - 4)] ^= flip
    with pytest.raises(BadAtr, match="checksum"):
        parse_atr(bytes(atr))


@given(st.binary(max_size=34))
def test_noise_is_parsed_whole_or_refused_by_name(noise):
    for parse, data in (
        (parse_atr, b"\x3b" + noise),
        (parse_ats, bytes([len(noise) + 1]) + noise),
    ):
        try:
            assert parse(data).historical in data
        except BadAtr as error:
            assert re.search("AT[RS]", str(error))


def test_an_ats_gives_its_parameters_or_the_defaults():
    assert parse_ats(h("06 75 77 81 02 80")) == Ats(64, 0x77, 8, 1, True, False, b"\x80")
    assert parse_ats(h("01")) == Ats(32, 0, 4, 0, True, False, b"")


@pytest.mark.parametrize("ats", ["", "00", "0578", "037880"])
def test_a_bad_ats_is_refused(ats):
    with pytest.raises(BadAtr, match="ATS"):
        parse_ats(h(ats))


def test_tags_are_found_at_any_depth_and_padding_is_skipped():
    objects = parse_tlv(h("00 6F 81 0B 84 02 3F01 A5 05 9F0C 02 ABCD FF FF"))
    assert [item.tag for item in objects] == [0x6F]
    assert find_tag(objects, 0x9F0C) == h("ABCD")
    assert find_tag(objects, 0x50) is None


@pytest.mark.parametrize("data", ["84", "8402AA", "9F", "9F818101", "8480", "8482FF", "6F0184"])
def test_bad_tlv_is_refused(data):
    with pytest.raises(BadTlv):
        parse_tlv(h(data))


def test_nesting_is_bounded():
    data = b""
    for _ in range(2000):
        data = encode_tlv(0x6F, data)
    with pytest.raises(BadTlv, match="nested"):
        parse_tlv(data)


@given(st.lists(st.tuples(st.sampled_from([0x84, 0x9F0C, 0xDF8101]), st.integers(0, 300))))
def test_tlv_parses_back_and_never_when_cut_short(items):
    children = tuple(Tlv(tag, b"\x6f" * size) for tag, size in items)
    inner = b"".join(encode_tlv(child.tag, child.value) for child in children)
    data = encode_tlv(0x6F, inner)
    assert parse_tlv(data) == (Tlv(0x6F, inner, children),)
    with pytest.raises(BadTlv):
        parse_tlv(data[:-1])


@given(st.binary(max_size=40))
def test_noise_is_tlv_or_refused_by_name(noise):
    try:
        assert all(item.value in noise for item in parse_tlv(noise))
    except BadTlv as error:
        assert "tag" in str(error)


@given(st.datetimes())
def test_times_survive_bcd(moment):
    assert decode_time(encode_time(moment)) == moment.replace(microsecond=0)


def test_bcd_times():
    assert encode_time(datetime.fromisoformat("2016-12-16 10:58:00")) == h("20161216105800")
    for nonsense in ("00" * 7, "FF" * 7, "20260230000000", "2026"):
        assert decode_time(h(nonsense)) is None
