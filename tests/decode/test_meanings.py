"""Codes that the decoder puts into words, and passwords that it hides."""

import pytest

from chargecard.diagnose.decode import decode_text


@pytest.mark.parametrize(
    ("protocol", "text", "fields"),
    [
        ("sam8", "Tx 100260051021000103AC1003", {"reset_baud": "9600", "pts_baud": "38400"}),
        ("sam8", "Tx 10026005101F000008AE1003", {"baud": "57600"}),
        (
            "zlg-classic",
            "08 01 55 02 12 02 B1 03",
            {"interface": "uart", "detects_at_power_up": "yes"},
        ),
        ("zlg-classic", "06 01 56 00 AE 03 08 01 00 02 00 B2 46 03", {"interface": "automatic"}),
        ("apdu", "FF D6 00 12 04 C7C8C9CA", {"data": "** ** ** **"}),
    ],
)
def test_the_last_frame_is_explained(protocol, text, fields):
    *_, frame = decode_text(text, protocol)
    assert frame.valid
    assert fields.items() <= dict(frame.fields).items()
