import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargecard.cards.apdu import (
    MAX_FETCHES,
    Command,
    Op,
    describe_status,
    parse_command,
    run,
    transmit,
)
from chargecard.cards.errors import AnswerLost, BadApdu, MalformedAnswer, StatusError
from tests.cards.desk import Tap, h, script

READ = Command(0x00, 0xB0, 0x96, 0x00, le=6)


def test_field_case_11_a_waiting_answer_is_fetched():
    sam = script("6126", "AB" * 0x26 + "9000")
    assert transmit(sam, READ) == (b"\xab" * 0x26, 0x9000)
    assert sam.sent == [h("00B0960006"), h("00C0000026")]
    assert sam.harmless == [True, False]


def test_field_case_11_a_wrong_le_is_repeated_once():
    sam = script("6C08", "11" * 8 + "9000")
    assert transmit(sam, READ) == (b"\x11" * 8, 0x9000)
    assert sam.sent == [h("00B0960006"), h("00B0960008")]
    stubborn = script("6C08")
    assert transmit(stubborn, READ) == (b"", 0x6C08)
    assert len(stubborn.sent) == 2


def test_field_case_11_pieces_are_joined():
    sam = script("6100", "01" * 256 + "6100", "02" * 256 + "9000")
    assert transmit(sam, READ) == (b"\x01" * 256 + b"\x02" * 256, 0x9000)
    assert sam.sent[1:] == [h("00C0000000")] * 2


def test_field_case_11_an_endless_answer_is_a_bounded_error():
    sam = script("6101")
    with pytest.raises(AnswerLost, match=r"READ BINARY ran.*still offers more"):
        transmit(sam, READ)
    assert len(sam.sent) == 1 + MAX_FETCHES


@pytest.mark.parametrize("answer", ["", "90", "0102", "000003E8", "00006985"])
def test_field_case_12_no_status_word_is_no_refusal_and_the_next_answer_works(answer):
    card = script(answer, "000003E89000")
    with pytest.raises(MalformedAnswer, match="GET BALANCE"):
        run(card, Op.GET_BALANCE, p2=2, le=4)
    assert run(card, Op.GET_BALANCE, p2=2, le=4) == h("000003E8")


@pytest.mark.parametrize("answer", ["6985", "6F00", "9302", "6C04", ""])
def test_a_failed_get_response_says_that_the_debit_ran(answer):
    card = script("6104", answer)
    with pytest.raises(AnswerLost, match="DEBIT FOR UNLOCK ran") as caught:
        run(card, Op.DEBIT, bytes(27), le=4)
    assert not isinstance(caught.value, StatusError)
    assert [apdu[1] for apdu in card.sent].count(0x7E) == 1


def test_a_refusal_names_command_status_and_meaning():
    with pytest.raises(StatusError) as caught:
        run(script("9401"), Op.INIT_PURCHASE, bytes(11), le=15)
    assert str(caught.value) == "INITIALIZE FOR PURCHASE was refused with 9401: too little money"


@pytest.mark.parametrize("size", [0, 3, 5])
def test_an_answer_of_the_wrong_size_is_malformed(size):
    with pytest.raises(MalformedAnswer, match=f"{size} bytes, not 4"):
        run(script("00" * size + "9000"), Op.GET_BALANCE, le=4)


def test_errors_of_the_connection_pass_through():
    error = OSError("unplugged")

    def fail(_):
        raise error

    with pytest.raises(OSError) as caught:
        transmit(Tap(fail), READ)
    assert caught.value is error


@pytest.mark.parametrize(
    "header",
    [
        "00200000",
        "00820001",
        "00C00000",
        "80520000",
        "80540100",
        "E07C0800",
        "E07E0802",
        "E07E0900",
        "80700000",
        "80720000",
        "E0400000",
        "E0420000",
        "E0440000",
        "80FA0000",
        "84D40000",
    ],
)
def test_what_changes_a_chip_is_never_marked_harmless(header):
    chip = script("9000")
    transmit(chip, parse_command(h(header)))
    assert chip.harmless == [False]


def test_commands_and_statuses_have_names():
    names = [parse_command(h(x)).name for x in ("E07E0802", "E07E0900", "FFCA0000", "12340000")]
    assert names == ["DEBIT FOR UNLOCK", "GREY UNLOCK", "GET DATA", "command 12 34"]
    assert describe_status(0x63C2).endswith("tries left: 2")
    assert describe_status(0x6100).startswith("256 bytes")
    assert describe_status(0x6FFF) == "unknown status"


def test_a_command_does_not_show_its_pin():
    assert "123456" not in repr(Command(0, 0x20, 0, 0, b"123456"))


@given(st.binary(max_size=12))
def test_any_bytes_are_a_command_that_encodes_back_or_are_refused(apdu):
    try:
        command = parse_command(apdu)
    except BadApdu:
        assert len(apdu) not in (4, 5)
    else:
        assert bytes(command) == apdu


@given(st.binary(min_size=4, max_size=4), st.binary(max_size=255), st.none() | st.integers(0, 255))
def test_every_command_parses_back(header, data, le):
    command = Command(*header, data, le)
    assert parse_command(bytes(command)) == command


def test_the_parsers_import_nothing_heavy():
    code = (
        "import sys, chargecard.cards.apdu, chargecard.cards.atr, chargecard.cards.tlv;"
        "sys.exit('pydantic' in sys.modules or 'cryptography' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
