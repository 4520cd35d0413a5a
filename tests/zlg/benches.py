"""Emulated modules, wired to the driver or to the typed API."""

from dataclasses import replace

from chargecard.readers.zlg import Framing, Zlg600a, Zsn603
from chargecard.readers.zlg.i2c import I2cPort
from chargecard.sim.bench import Bench
from chargecard.sim.zlg.buses import I2cBus

MODULES = {"zlg600a": Zlg600a, "zsn603": Zsn603}


def on_i2c(bench):
    bus = I2cBus(bench.clock, bench.cable)
    bench.config = replace(bench.config, port="/dev/i2c-1")
    bench.wiring = replace(bench.wiring, open_port=lambda name, baud: I2cPort(bus, bench.clock))
    return bench


def attach(driver="zlg600a", *, i2c=False, trace=None, **options):
    """A bench, and the typed API once it has found the module."""
    bench = Bench(driver, options=options)
    if i2c:
        on_i2c(bench)
    api = MODULES[driver]
    port = bench.wiring.open_port("sim", api.model.default_baud)
    module = api(port, framing=Framing.ADDRESSED, clock=bench.clock, trace=trace)
    module.find()
    return bench, module


class Script:
    """A port that answers each write with the next of `replies`."""

    def __init__(self, clock, *replies):
        self.clock = clock
        self.replies = list(replies)
        self.written = []
        self.waiting = b""

    def write(self, data):
        self.written.append(data)
        if self.replies:
            self.waiting += self.replies.pop(0)

    def read(self, timeout_s):
        data, self.waiting = self.waiting, b""
        if not data:
            self.clock.sleep(timeout_s)
        return data

    def set_baud(self, baud):
        self.baud = baud

    def close(self):
        pass
