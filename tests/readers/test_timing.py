"""Cards, SAMs and adapters that take time."""

import pytest

from chargecard.errors import UsageError
from chargecard.sim.bench import Bench
from chargecard.sim.mifare import FACTORY_KEY, MifareClassic
from tests.sim.chips import Echo, answer, apdu, echo_sam


def durations_ms(driver, **options):
    """Of a card's APDU, a SAM's APDU and a Mifare write."""
    bench = Bench(driver, options=options, sams={1: echo_sam()})

    def timed(action, *arguments):
        start = bench.clock.monotonic()
        assert action(*arguments) in (answer(1), answer(2), None)
        return (bench.clock.monotonic() - start) * 1000

    with bench.open() as reader:
        reader.sam_power_on(1)
        bench.bay.present(Echo())
        reader.find_card()
        times = [timed(reader.card_apdu, apdu(1)), timed(reader.sam_apdu, 1, apdu(2))]
        bench.bay.present(MifareClassic(b"abcd"))
        reader.find_card()
        reader.authenticate(4, FACTORY_KEY)
        return [*times, timed(reader.write_block, 4, bytes(16))]


def test_each_command_takes_the_time_of_its_chip(driver):
    slow = durations_ms(driver, card_ms=300, sam_ms=400, mifare_ms=7)
    added = [one - other for one, other in zip(slow, durations_ms(driver), strict=True)]
    assert added == pytest.approx([300, 400, 7], abs=1)


def test_an_adapter_keeps_each_reply():
    slow = durations_ms("dcp", adapter_ms=16)
    assert slow == pytest.approx([each + 16 for each in durations_ms("dcp")])


def test_an_adapter_echoes_at_any_rate():
    rf_on, ok = bytes.fromhex("02 00 02 31 90 A1 03"), bytes.fromhex("02 00 02 00 00 00 03")
    port = Bench(options={"echo": True}).open_port()
    port.write(rf_on)
    assert port.read(1) == rf_on + ok
    port.set_baud(9600)
    port.write(rf_on)
    assert (port.read(1), port.read(1)) == (rf_on, b"")


def test_pcsc_has_no_adapter():
    with pytest.raises(UsageError, match="echo: pcsc has no serial line"):
        Bench("pcsc", options={"echo": True})
