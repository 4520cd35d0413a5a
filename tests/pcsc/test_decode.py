import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargecard.diagnose.decode.capture import decode_text
from chargecard.readers.pcsc import commands
from tests.pcsc.examples import EXAMPLES


def decode(text):
    return list(decode_text(text, "apdu"))


def exchange(command, response):
    return decode(f"Tx: {command}\nRx: {response}")


def test_every_example_is_valid_and_named_but_the_misprint():
    for example in EXAMPLES:
        command, response = exchange(example.command.hex(" "), example.response.hex(" "))
        assert (command.valid, response.valid) == (not example.misprint, True), example
        assert not command.name.startswith("command")
        assert response.name == f"answer to {command.name}"


def test_a_value_operation_shows_its_block_and_amount():
    command, response = exchange("FF D7 00 04 05 02 64 00 00 00", "63 00")
    assert command.name == "CHANGE VALUE"
    fields = dict(command.fields)
    assert (fields["block"], fields["operation"], fields["value"]) == ("4", "DECREMENT (02)", "100")
    assert response.fields == [("status_word", "6300 (the reader reports a failure)")]


def test_commands_that_share_a_header_are_told_apart():
    frames = decode("FF 00 FF 08 00\n01 90 00\nFF 00 FF 08 01 01\n90 00\nFF D7 00 04 02 03 05")
    assert [frame.name for frame in frames[::2]] == ["GET FAST BOOT", "SET FAST BOOT", "COPY VALUE"]
    assert dict(frames[1].fields)["enabled"] == "1"


def test_a_wrong_field_is_named():
    (frame,) = decode("FF 00 61 00 01 09")
    assert frame.problems == ["slot must be 0 to 4, not 9"]


@pytest.mark.parametrize(
    ("command", "response"),
    [
        ("FF 82 00 00 06 A1 A2 A3 A4 A5 A6", "90 00"),
        ("FF 82 00 00 07 A1 A2 A3 A4 A5 A6", "63 00"),
        ("FF B0 00 07 10", "00 00 00 00 00 00 FF 07 80 69 A1 A2 A3 A4 A5 A6 90 00"),
        ("FF 00 00 00 02 30 07", "00 00 00 00 00 00 FF 07 80 69 A1 A2 A3 A4 A5 A6 90 00"),
        ("FF 00 FF FF 07 00 04 1B A1 A2 A3 A4", "90 00"),
    ],
)
def test_keys_are_hidden(command, response):
    shown = str([frame.as_json() for frame in exchange(command, response)])
    assert "**" in shown
    assert "A3" not in shown


@given(
    st.sampled_from(commands.COMMANDS), st.binary(max_size=12), st.binary(min_size=1, max_size=9)
)
def test_any_bytes_after_any_header_are_explained(command, body, response):
    frames = exchange((commands.header(command) + body).hex(" "), response.hex(" "))
    assert [frame.direction for frame in frames] == ["command", "response"]
