"""What all families share: the cards' layout, the guards, and which card commands are secret."""

import pytest

from chargecard.readers.contract import ReaderError
from chargecard.readers.registry import DRIVERS
from chargecard.sim.bench import Bench
from chargecard.sim.mifare import FACTORY_KEY, MifareClassic
from chargecard.sim.ultralight import Ultralight
from dcp_protocol import ParameterError, StatusError, guards, mifare

h = bytes.fromhex
PASSWORD = h("C7C8C9CA")


def opened(driver, card):
    events = []
    bench = Bench(driver, trace=events.append)
    bench.bay.present(card)
    reader = bench.open()
    assert reader.find_card()
    events.clear()
    return reader, events


@pytest.mark.parametrize(
    ("number", "sector", "block", "trailer"),
    [(0, 0, 0, 3), (0x7E, 31, 2, 127), (128, 32, 0, 143), (131, 32, 3, 143), (0xFF, 39, 15, 255)],
)
def test_the_last_eight_sectors_have_sixteen_blocks(number, sector, block, trailer):
    assert mifare.sector_and_block(number) == (sector, block)
    assert mifare.block_number(sector, block) == number
    assert mifare.trailer_of(number) == trailer


@pytest.mark.parametrize("driver", DRIVERS)
def test_no_driver_writes_access_bits_that_would_block_a_sector(driver):
    reader, events = opened(driver, MifareClassic(h("01020304")))
    reader.authenticate(7, FACTORY_KEY)
    events.clear()
    with pytest.raises(ReaderError, match="access bits"):
        reader.write_block(7, h("FFFFFFFFFFFF FF078169 FFFFFFFFFFFF"))
    assert events == []


@pytest.mark.parametrize(
    "frame",
    [
        "A2 02 0000FFFF",  # an Ultralight's lock bits
        "A0 28",  # an NTAG213's, by the compatibility write
        "B0 07",  # a value transferred to a trailer
        "AA",  # a PLUS card's commit
        "02 AA",  # the same in an I-block
        "0B 00 A8 0090" + "00" * 16,
        "02 22 05",  # ISO 15693: lock block 5
        "22 28 AC9CFCA3000104E0",  # lock the AFI of one tag
        "42 2A",  # lock the DSFID
    ],
)
def test_a_raw_frame_that_can_ruin_a_card_needs_confirming(frame):
    with pytest.raises(ParameterError, match="irreversible=True"):
        guards.check_raw(h(frame), False)
    guards.check_raw(h(frame), True)


@pytest.mark.parametrize(
    "frame", ["", "02", "30 22", "3A 22 28", "60 28", "1B 22000000", "A2 04 01020304", "02 20 05"]
)
def test_other_raw_frames_pass(frame):
    assert guards.check_raw(h(frame), False) is None


@pytest.mark.parametrize(
    ("driver", "call", "shown"),
    [
        (
            "sam8",
            lambda r: r.channel.write_page(0x12, PASSWORD, irreversible=True),
            "48 01 12 00 00 00 01 ** ** ** **",
        ),
        (
            "pcsc",
            lambda r: r.storage.write_pages(0x12, PASSWORD, irreversible=True),
            "FF D6 00 12 04 ** ** ** **",
        ),
        (
            "pcsc",
            lambda r: r.storage.write_pages(0x2C, PASSWORD * 4, irreversible=True),
            "FF D6 00 2C 0C" + " **" * 12,
        ),
        (
            "pcsc",
            lambda r: r.storage.rf_exchange(h("A80090") + PASSWORD * 4, irreversible=True),
            "FF 00 00 00 13 A8" + " **" * 18,
        ),
        (
            "zsn603",
            lambda r: r.device.mifare.transceive(PASSWORD * 4),
            "53 00 11 00 11" + " **" * 16,
        ),
    ],
)
def test_a_password_or_key_on_its_way_to_a_card_stays_out_of_the_trace(driver, call, shown):
    reader, events = opened(driver, Ultralight(bytes(range(7))))
    with pytest.raises((ReaderError, StatusError)):  # the virtual card has 16 pages
        call(reader)
    trace = " ".join(event.hex() for event in events)
    assert shown in trace
    assert "C7" not in trace


def test_a_pcsc_write_meant_for_one_kind_of_card_does_not_reach_another():
    classic = MifareClassic(h("01020304"))
    reader, events = opened("pcsc", classic)
    reader.authenticate(7, FACTORY_KEY)
    with pytest.raises(ParameterError, match="no ISO 15693 tag"):
        reader.storage.write_tag(7, bytes(16))
    with pytest.raises(ReaderError):
        reader.storage.write_pages(7, bytes(16))
    assert classic.blocks[7] == h("FFFFFFFFFFFF FF078069 FFFFFFFFFFFF")

    reader, events = opened("pcsc", Ultralight(bytes(range(7))))
    with pytest.raises(ParameterError, match="use write_pages"):
        reader.storage.write_blocks(2, b"\xff" * 16)
    assert events == []
    reader.storage.write_pages(5, bytes(range(16)))
    assert [event.hex() for event in events if event.direction == "tx"] == [
        "FF D6 00 05 0C 00 01 02 03 04 05 06 07 08 09 0A 0B",
        "FF D6 00 08 04 0C 0D 0E 0F",
    ]


def test_a_sam8_reaches_block_131_by_the_command_that_protects_no_block():
    reader, events = opened("sam8", MifareClassic(h("01020304"), "S70"))
    reader.channel.load_key(FACTORY_KEY)
    reader.channel.find_and_write(131, bytes(range(16)))
    assert reader.channel.find_and_read(131) == bytes(range(16))
    trace = " ".join(event.hex() for event in events)
    assert "10 11 01 83 00 00 00 01" in trace and "10 12 01 83 00 00" in trace
