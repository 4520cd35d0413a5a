"""Other programs' logs, and logs with other lines among the frames."""

import json

import pytest

from chargecard.diagnose.decode import decode_text
from chargecard.errors import UsageError

QUERY, NO_CARD = "02 00 02 31 11 20 03", "02 00 02 30 06 36 03"
BALANCE = [("command", "80 5C 00 02 04"), ("response", "00 00 4E 20 90 00")]
PCSCD = """\
00000003 [140000000000001] winscard.c:1500:SCardTransmit() Send Protocol: T=1
00000005 [140000000000001] APDU: 80 5C 00 02 04
00000004 [140000000000001] -> 000000 6F 05 00 00 00 00 07 00 00 00 80 5C 00 02 04
00021000 [140000000000001] SW: 00 00 4E 20 90 00
00000009 [140000000000001] eventhandler.c:400:EHStatusHandlerThread() Card inserted into R 00 00
00000004 [140000000000001] Card ATR: 3B 80 80 01 01
"""
OPENSC = """\
P:7; T:0x1400 10:00:00.100 [opensc-tool] apdu.c:370:sc_single_transmit: CLA:80, INS:5C, P1:0, P2:2
Outgoing APDU (5 bytes):
80 5C 00 02 04 .\\...

P:7; T:0x1400 10:00:00.120 [opensc-tool] reader-pcsc.c:300:pcsc_transmit:
Incoming APDU data [    6 bytes] =====================================
00 00 4E 20 90 00 ..N ..
======================================================================
"""


def read(text, protocol):
    """Each frame's direction and bytes, and the lines that were skipped."""
    skipped = []
    frames = list(decode_text(text, protocol, skipped=skipped.append))
    assert all(frame.valid for frame in frames)
    return [(frame.direction, frame.hex()) for frame in frames], skipped


@pytest.mark.parametrize(
    ("text", "skipped"),
    [
        (PCSCD, [1, 3, 5, 6]),
        (PCSCD.replace("[140000000000001] ", ""), [1, 3, 5, 6]),
        (PCSCD.replace("\n0", "\nDec 20 12:00:01 pile pcscd[81]: 0"), [1, 3, 5, 6]),
        (OPENSC, [1, 5, 8]),
        (
            "Using reader with a card: R 00 00\nSending: 80 5C 00 02 04 \n"
            "Received (SW1=0x90, SW2=0x00):\n00 00 4E 20 ..N \n",
            [1],
        ),
    ],
    ids=range(5),
)
def test_field_case_55_pcscd_and_opensc_give_a_command_and_its_answer(text, skipped):
    assert read(text, "apdu") == (BALANCE, skipped)


def test_field_case_55_an_answer_that_is_only_a_status_word():
    text = "Sending: 00 A4 00 00 02 3F 00\nReceived (SW1=0x6A, SW2=0x82)\n"
    assert read(text, "apdu") == ([("command", "00 A4 00 00 02 3F 00"), ("response", "6A 82")], [])


@pytest.mark.parametrize(
    ("dump", "data"),
    [
        ("41 42 AB", "41 42"),
        ("41 42 20 43 44 AB CD", "41 42 20 43 44"),
        ("41 42 AB AB.", "41 42 AB"),
        ("41 42 43", "41 42 43"),
        ("00000000: 41 42 AB", "41 42"),
        (
            "00 " * 14 + "90 00 " + "." * 16 + "\n31 32" + " " * 43 + "12",
            "00 " * 14 + "90 00 31 32",
        ),
    ],
)
def test_the_text_beside_a_dump_is_not_taken_for_bytes(dump, data):
    frames, _ = read(f"Received (SW1=0x90, SW2=0x00):\n{dump}\n", "apdu")
    assert frames == [("response", f"{data} 90 00")]


def test_a_pin_in_an_opensc_log_is_hidden():
    text = "$ opensc-tool -s 00:20:00:00:03:12:34:56\nSending: 00 20 00 00 03 12 34 56\n"
    frames, skipped = read(text + "Received (SW1=0x90, SW2=0x00)", "apdu")
    assert (frames[0], skipped) == (("command", "00 20 00 00 03 ** ** **"), [1])


def test_the_atr_in_a_pcscd_log():
    assert read(PCSCD, "atr") == ([("response", "3B 80 80 01 01")], [1, 2, 3, 4, 5])


@pytest.mark.parametrize(
    "form", ["{} ", "{}\t", "{}. ", "{}: ", "{},", "{:04} ", "{:02} ", "[{}] "]
)
@pytest.mark.parametrize("rows", [(1, 2), (9, 10), (14, 15), (99, 100)])
@pytest.mark.parametrize(
    ("protocol", "frames"),
    [("dcp", [("command", QUERY), ("response", NO_CARD)]), ("apdu", BALANCE)],
)
def test_field_case_56_row_numbers(form, rows, protocol, frames):
    text = "\n".join(form.format(n) + data for n, (_, data) in zip(rows, frames, strict=True))
    assert read(text, protocol) == (frames, [])


def test_row_numbers_with_gaps():
    assert read(f"20\t{QUERY}\n35\t{NO_CARD}", "dcp")[0][1] == ("response", NO_CARD)


def test_first_bytes_that_count_upwards_are_not_row_numbers():
    text = "06 01 41 00 B9 03\n07 01 48 01 00 B0 03"
    assert [data for _, data in read(text, "zlg-classic")[0]] == text.split("\n")


@pytest.mark.parametrize(
    "other",
    [
        "卡号 86000000000000000001 余额 200",
        "卡号 86000000000000000001 余额 2000",
        "卡号：86000000000000000001",
        "余额 15",
        "UID: A1 B2 C3 D4",
        "UID: A1 B2 C3 D4 ATQA: 04 00 SAK: 08",
        "slot 01 02 03 state 1000",
        "10 cards read",
        "12 errors in 300 frames, 4%",
        "retry 1/3 after 200 ms",
        "接收 卡号 86000000000000000001",
        "firmware v1.2.3 built 20260101",
        "200",
        "...",
        "# 02 00",
    ],
)
@pytest.mark.parametrize("marks", [("", ""), ("Tx: ", "Rx: "), ("1 ", "3 ")])
def test_field_case_56_other_lines_are_skipped_and_counted(other, marks):
    frames, skipped = read(f"{marks[0]}{QUERY}\n{other}\n\n{marks[1]}{NO_CARD}", "dcp")
    assert (frames, skipped) == ([("command", QUERY), ("response", NO_CARD)], [2])


@pytest.mark.parametrize(
    "other",
    [
        "发现卡片",
        "收费 2.00 元",
        "发卡方 8600000000000001",
        "bill sent",
        "receive timeout",
        "-> card inserted",
    ],
)
@pytest.mark.parametrize(
    ("protocol", "pair"),
    [("dcp", [("command", QUERY), ("response", NO_CARD)]), ("apdu", BALANCE)],
)
def test_a_word_in_a_sentence_does_not_turn_the_frames_after_it_round(other, protocol, pair):
    frames = "\n".join(data for _, data in pair)
    assert read(f"{frames}\n{other}\n{frames}", protocol) == (pair * 2, [3])


@pytest.mark.parametrize(
    "heading", ["Rx", "[COM3] Rx (7 bytes)", "Received data", "收到数据", "Received from the pile:"]
)
def test_a_heading_marks_the_frames_below_it(heading):
    assert read(f"{heading}\n{QUERY}", "dcp") == ([("response", QUERY)], [1])


def test_a_sentence_ends_a_mark_that_it_contradicts():
    frames, _ = read(f"Tx: {QUERY}\nReceived from the reader\n{NO_CARD}", "dcp")
    assert frames == [("command", QUERY), ("response", NO_CARD)]


@pytest.mark.parametrize(
    "text",
    [
        "ttyS1: 02 00 02\nttyS1: 31 11\nttyS1: 20\nttyS1: 03",
        "ttyS1: 020002\nttyS1: 31112003",
        "02 00 02 31 11\n20 03 OK",
        f"INFO 4711 frame: {QUERY} after 2 tries",
    ],
)
def test_a_label_does_not_cost_a_frame_its_bytes(text):
    assert read(f"{text}\n{NO_CARD}", "dcp") == ([("command", QUERY), ("response", NO_CARD)], [])


def test_a_damaged_frame_under_a_label_is_still_shown():
    frames = decode_text(f"{QUERY}\nbad frame: 02 00 02 30 06 FF 03", "dcp")
    assert [frame.valid for frame in frames] == [True, False]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"1 {QUERY}\n2 02 00 O2 30", "line 2: item 3 is not hex"),
        ("2 00 02 31 11 20 03", "line 1: item 1 has an odd"),
        ("ttyS1: 02 00 2 31 11", "line 1: item 4 has an odd"),
        ("Tx: 0200023111200", "line 1: item 1 has an odd"),
        (f"{QUERY} then {NO_CARD}", "line 1: item 8 is not hex"),
        (f"Tx: data {QUERY} then {NO_CARD}", "line 1: item 9 is not hex"),
        (f"02 00 02 then {NO_CARD}", "line 1: item 4 is not hex"),
    ],
)
def test_a_mistyped_frame_is_not_passed_over(text, cause):
    with pytest.raises(UsageError, match=cause):
        decode_text(text, "dcp")


def test_the_command_counts_skipped_lines_beside_its_json(cli, tmp_path):
    (tmp_path / "log").write_text(PCSCD)
    done = cli("decode", "--protocol", "apdu", "--json", tmp_path / "log")
    assert [json.loads(line)["line"] for line in done.out.splitlines()] == [2, 4]
    assert (done.status, done.err) == (
        0,
        "Lines skipped, as they hold no frame: 4 (lines 1, 3, 5-6)\n",
    )
