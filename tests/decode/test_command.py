"""`chargecard decode`: its input as people paste it, and the unframed protocols."""

import json
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargecard.diagnose.decode import PROTOCOLS, decode_text
from chargecard.errors import UsageError

QUERY = "02 00 02 31 11 20 03"


def decode(text, protocol="dcp", direction=None):
    return [frame.as_json() for frame in decode_text(text, protocol, direction)]


@pytest.mark.parametrize(
    "text",
    [
        "02000231112003",
        "0x02000231112003",
        "02:00:02:31:11:20:03",
        "02-00-02-31-11-20-03",
        "0x02, 0x00, 0X02,0x31,0x11, 0x20, 0x03,",
        "0x020x000x020x310x110x200x03",
        "uint8_t cmd[] = {0x2, 0x0, 0x2, 0x31, 0x11, 0x20, 0x3}; // version",
        r"b'\x02\x00\x02\x31\x11\x20\x03'",
        "[0x02, 0x00, 0x02, 0x31, 0x11, 0x20, 0x03]",
        "[02][00][02][31][11][20][03]",
        "02H 00H 02H 31H 11H 20H 03H",
        "０２，００，０２，３１，１１，２０，０３",
        "02 00 02\r\n31 11\r\n\r\n20 03\r\n",
        "Tx: 02 00 02\nTx: 31 11 20 03",
        f"Capture from pile 12 today\n\n# version\n{QUERY}  OK",
        f"12:00:01 {QUERY}",
        f"12:00:01.123 > {QUERY}",
        f"[12:00:01:123] [COM3] {QUERY}",
        f"2026-03-04T12:00:01.123456+08:00 {QUERY}",
        f"2026/3/4 9:00:01 {QUERY} (7 bytes)",
        f"[ 1234.567890] ttyS1: {QUERY}",
        f"Dec 20 12:00:01 pile app[812]: TX(7): {QUERY}",
        f"[12:00:01.123]发→◇{QUERY} □",
        f"send len=7: {QUERY}",
        f"{QUERY} (Tx)",
        f"\x1b[32mTX\x1b[0m {QUERY}",
        "00000000: 0200 0231 1120 03                        ...1. .",
        "00000000  02 00 02 31 11 20 03                              |...1. .|",
    ],
)
def test_hex_as_people_paste_it(text):
    assert [(f["hex"], f["name"], f["valid"]) for f in decode(text)] == [(QUERY, "version", True)]


@pytest.mark.parametrize("marks", ["Tx Rx", "-> <-", ">> <<", "发送: 接收:", "[SEND] [RECV]"])
def test_marks_give_the_direction(marks):
    out, back = marks.split()
    frames = decode(f"{back} {QUERY}\n{out} 02 00 02 00 00 00 03", direction="command")
    assert [f["direction"] for f in frames] == ["response", "command"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "gbk"])
def test_any_encoding(cli, tmp_path, encoding):
    (tmp_path / "log").write_text(f"串口日志\n接收：{QUERY}\n", encoding=encoding)
    frame = json.loads(cli("decode", "--protocol", "dcp", "--json", tmp_path / "log").out)
    assert (frame["hex"], frame["direction"], frame["line"]) == (QUERY, "response", 2)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (f"{QUERY}\n02 0 02", "line 2: item 2 has an odd number"),
        ("02 00 O2 31", "line 1: item 3 is not hex"),
        ("O2 00 02 31", "line 1: item 1 is not hex"),
        ("02 00 zz 31", "line 1: item 3 is not hex"),
        ("", "no hex"),
        ("hello there", "no hex"),
        pytest.param("00" * (3 << 20), "more than 4 MiB", id="huge"),
    ],
)
def test_bad_input_is_one_line_and_prints_no_frame(cli, tmp_path, content, cause):
    (tmp_path / "log").write_text(content)
    done = cli("decode", "--protocol", "dcp", tmp_path / "log")
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert cause in done.err


def test_standard_input_is_decoded_without_heavy_libraries():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "chargecard", "decode", "--protocol", "dcp"],
        input=QUERY,
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.startswith("line 1: version (command)")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert not imported & {"sqlalchemy", "cryptography", "fastapi", "httpx", "serial"}


def test_apdus_and_their_answers():
    frames = decode(
        "00A4040002 3F00\n6F 04 84 02 3F 00 90 00\n0020000003 A7A7A7\n63C2\n805C0002 05 00", "apdu"
    )
    assert [(f["name"], f["valid"]) for f in frames] == [
        ("SELECT", True),
        ("answer to SELECT", True),
        ("VERIFY", True),
        ("answer to VERIFY", True),
        ("GET BALANCE", False),
    ]
    assert frames[1]["fields"]["df_name"] == "3F 00"
    assert "tries left: 2" in frames[3]["fields"]["status_word"]
    assert "Lc announces 5" in frames[4]["problems"][0]
    assert "A7" not in str(frames)


def test_an_apdu_wrapped_over_lines_is_joined():
    (frame,) = decode("> 80 D4 01 00 06 A7 A7\n A7 A7 A7 A7", "apdu")
    assert frame["valid"] and "A7" not in str(frame)


def test_answers_to_reset():
    card, ats, bad = decode(
        "3B 8F 80 01 80 4F 0C A0 00 00\n03 06 03 00 01 00 00 00 00 6A\n05 78 80 70 02\n3B 02 14",
        "atr",
    )
    assert card["fields"]["card"].startswith("Mifare Classic 1K")
    assert (ats["name"], ats["fields"]["frame_size"]) == ("ATS", "256")
    assert "2 historical bytes" in bad["problems"][0]


@pytest.mark.sampled
@pytest.mark.parametrize("protocol", PROTOCOLS)
@given(text=st.text("0123456789ABFx* \n:,[]>TR", max_size=40) | st.binary().map(bytes.hex))
def test_any_text_is_decoded_or_refused(protocol, text):
    try:
        frames = decode(text, protocol)
    except UsageError:
        return
    assert frames and all(frame["valid"] != bool(frame["problems"]) for frame in frames)
