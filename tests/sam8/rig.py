from chargecard.readers.sam8 import Basic, Sam8, frames
from chargecard.sim.bench import Bench
from chargecard.sim.mifare import FACTORY_KEY, MifareClassic
from tests.sim.chips import Echo, echo_sam

UID = bytes.fromhex("D66B66C9")


class Rig(Bench):
    """The typed API on an emulated reader, with a trace."""

    def __init__(self, framing=None, *, enquiry=False, **options):
        self.sam = echo_sam()
        super().__init__("sam8", options=options, sams={1: self.sam})
        self.events = []
        self.framing, self.enquiry = framing or Basic(), enquiry
        self.start_host()

    def start_host(self):
        self.port = self.open_port()
        self.module = Sam8(
            self.port,
            framing=self.framing,
            enquiry=self.enquiry,
            clock=self.clock,
            trace=self.events.append,
        )
        self.rf = self.module.channel(self.options.get("antenna", 1))

    def cpu_card(self):
        card = Echo()
        self.bay.present(card)
        self.rf.set_modulation(0, None)
        assert self.rf.search()
        self.rf.cpu_init()
        return card

    def mifare(self, model="S50"):
        card = MifareClassic(UID, model)
        self.bay.present(card)
        self.rf.set_modulation(0, None)
        self.rf.load_key(FACTORY_KEY)
        assert self.rf.search()
        return card

    def sent(self, code):
        packets = [
            frames.decode(e.data) for e in self.events if e.direction == "tx" and not e.hidden
        ]
        return [p for p in packets if getattr(p, "code", None) == code]

    def raw(self, text, wait_s=0.01):
        """Send hex past the driver, and return all that comes within the wait."""
        self.port.write(bytes.fromhex(text))
        got, deadline = b"", self.clock.monotonic() + wait_s
        while self.clock.monotonic() < deadline:
            got += self.port.read(deadline - self.clock.monotonic())
        return got.hex(" ").upper()
