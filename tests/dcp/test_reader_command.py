"""`chargecard reader`, on emulated readers."""

import json
from dataclasses import replace

import pytest

from chargecard.cli import reader_options
from chargecard.readers.registry import DRIVERS, open_reader
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_card, make_sam

DATA = "00112233445566778899AABBCCDDEEFF"
NEW_KEY = "A7A7A7A7A7A7"


@pytest.fixture
def on(cli, monkeypatch):
    def build(driver="dcp", card="m1-blank", **options):
        bench = Bench(driver, sams={1: make_sam()}, options=options)
        if card:
            bench.bay.present(make_card(card))

        def connect(config, *, trace):
            wiring = replace(bench.wiring, trace=reader_options.print_event if trace else None)
            settings = {**bench.config.options, **config.options}
            return open_reader(replace(bench.config, baud=config.baud, options=settings), wiring)

        def run(*arguments, status=0):
            done = cli("reader", *arguments, "--port", "sim", "--driver", driver, "--json")
            assert done.status == status, done.err
            run.err = done.err
            return json.loads(done.out) if status == 0 else done.err

        monkeypatch.setattr(reader_options, "connect", connect)
        run.bench = bench
        return run

    return build


@pytest.mark.sampled
@pytest.mark.parametrize("driver", DRIVERS)
def test_the_contracts_operations_work_on_every_driver(on, driver):
    run = on(driver)
    assert "mifare" in run("version")["capabilities"]
    assert run("activate")["uid"] == run.bench.bay.card.uid.hex().upper()
    assert run("sam", "on")["atr"].startswith("3B")
    run("write", 4, DATA.lower())
    assert run("read", 4)["data"] == DATA
    run("write-value", 5, 100)
    assert run("read", 5)["data"] == "640000009BFFFFFF6400000005FA05FA"
    assert run("read-value", 5)["value"] == 100
    assert [run("increment", 5, 7)["value"], run("decrement", 5, 9)["value"]] == [107, 98]


@pytest.mark.parametrize("driver", DRIVERS)
def test_apdus_reach_the_card_and_the_sam(on, driver):
    run = on(driver, "purse")
    for target in ([], ["--sam", 1]):
        answers = run("apdu", "00 A4 00 00 02 BE EF", "00FE0000", *target)["answers"]
        assert [(a["command"], a["status"]) for a in answers] == [
            ("SELECT", "6A82"),
            ("command 00 FE", "6D00"),
        ]
    assert run("apdu", "00B0960006", "--sam", 1)["answers"][0]["data"] == "110000000001"


def test_lights_field_and_baud_rate(on):
    run = on()
    run("led", "--green")
    run("rf", "off")
    run("beep")
    run("baud", 115200)
    bay = run.bench.bay
    assert (bay.green, bay.red, bay.field_on, run.bench.cable.baud) == (True, False, False, 115200)


@pytest.mark.parametrize(
    ("driver", "arguments", "sent"),
    [
        ("zlg600a", ["rf", "off"], "02 4C 00 01 00 00"),
        ("zsn603", ["rf", "off"], "02 4C 00 01 00 00"),
        ("zsn603", ["rf", "on"], "02 4C 00 01 00 01"),
        ("sam8", ["rf", "off"], "10 02 30 03 10 09 01"),
        ("zlg600a", ["baud", 115200], "01 48 00 01 00 05"),
        ("zsn603", ["baud", 2400], "01 48 00 01 00 08"),
        ("sam8", ["baud", 57600], "10 02 30 05 10 1F 00 00 08"),
    ],
)
def test_the_field_and_the_rate_of_the_other_families(on, driver, arguments, sent):
    run = on(driver)
    run(*arguments, "--trace")
    assert sent in run.err
    command, value = arguments
    if command == "rf":
        assert run.bench.bay.field_on == (value == "on")
    else:
        assert run.bench.cable.baud == value


def test_a_sam8_changes_a_value_with_the_key_that_opened_the_sector(on):
    run = on("sam8")
    run("write-value", 6, 1)
    assert run("increment", 6, 0x0102, "--trace")["value"] == 0x0103
    assert "10 45 01 01 02 00 00 00 00 01 02" in run.err


def test_a_ruinous_apdu_goes_out_when_confirmed(on):
    answers = on(card="purse")("apdu", "00E4000002BEEF", "--irreversible")["answers"]
    assert answers[0]["status"].startswith("6")


def test_what_a_reader_lacks_is_said(on):
    assert "lacks buzzer" in on(buzzer=False)("beep", status=1)
    assert "reader activate" in on("sam8")("rf", "on", status=2)
    assert "by itself" in on("pcsc")("rf", "off", status=2)
    assert "no serial line" in on("pcsc")("baud", 9600, status=2)
    assert "no card came" in on(card=None)("activate", status=1)
    assert "needs mifare" in on(card="purse")("read", 4, status=1)


def test_the_c2_dialect_is_chosen_by_an_option(on):
    assert on(dialect="c2")("read", 4, "--option", "dialect=c2")["data"] == "00" * 16


def test_a_key_is_changed_only_from_a_checked_file_and_is_never_shown(on, tmp_path):
    run = on()
    trailer, key = tmp_path / "trailer", tmp_path / "key"
    key.write_text(NEW_KEY + "\r\n", encoding="utf-16")
    assert "--data-file" in run("write", 7, NEW_KEY + "FF078069" + NEW_KEY, status=2)
    trailer.write_text(NEW_KEY + "FF078169" + NEW_KEY)
    assert "access bits" in run("write", 7, "--data-file", trailer, "--irreversible", status=2)
    trailer.write_text(NEW_KEY + "FF078069" + NEW_KEY)
    assert "--irreversible" in run("write", 7, "--data-file", trailer, status=2)
    assert "--irreversible" in run("write", 0, DATA, status=2)
    assert "XOR" in run("write", 0, DATA, "--irreversible", status=2)

    run("write", 7, "--data-file", trailer, "--irreversible", "--trace")
    assert "** **" in run.err and "A7 A7" not in run.err
    assert "refused the key" in run("read", 7, status=1)
    assert run("read", 7, "--key-file", key)["data"] == "************FF078069************"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["apdu", "0020000003123456"], "use --file"),
        (["apdu", "00A4"], "at least 4 bytes"),
        (["apdu", "841600000411223344"], "blocks the card"),
        (["apdu", "00A40000023F00", "800E000000"], "APDU 2 erases"),
        (["baud", 19200, "--driver", "zsn603"], "2400, 4800, 9600"),
        (["apdu"], "either as arguments"),
        (["write", 4, "00"], "32 hex digits"),
        (["read", 4, "--key-file", "absent"], "check the path"),
        (["write-value", 7, 1], "use a data block"),
        (["baud", 1200], "9600"),
        (["version", "--option", "dialect"], "KEY=VALUE"),
        (["version", "--option", "dialect=x"], "zlg, c2"),
        (["version", "--driver", "x"], "use one of"),
    ],
)
def test_wrong_input_is_refused_before_the_port_is_opened(cli, tmp_path, arguments, cause):
    done = cli("reader", *arguments, "--port", tmp_path / "none")
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert cause in done.err


def test_a_missing_port_is_one_line(cli, tmp_path):
    done = cli("reader", "version", "--port", tmp_path / "none")
    assert (done.status, done.err.count("\n")) == (1, 1)
    assert "no such port" in done.err
