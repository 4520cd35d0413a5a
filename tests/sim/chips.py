"""A chip with no rules, for tests of what carries APDUs."""

OK = b"\x90\x00"
ATS = bytes.fromhex("0578807002")
ATR = bytes.fromhex("3B6800000073C84013009000")


def apdu(tag, size=1):
    """A command whose answer is `tag`, `size` times."""
    return bytes([0x80, 0x10, 0, 0, size]) + bytes([tag]) * size + b"\0"


def answer(tag, size=1):
    return bytes([tag]) * size + OK


class Echo:
    """Answers a command with its own data, and remembers all that it ran."""

    def __init__(self, uid=b"\x0a\x00\xb0\x01", *, type_b=False, atr=ATS):
        self.uid = uid
        self.type_b = type_b
        self.atr = atr
        self.ran = []
        self.resets = 0

    def reset(self):
        self.resets += 1
        return self.atr

    def process(self, command):
        self.ran.append(command)
        return command[5 : 5 + command[4]] + OK if len(command) > 5 else OK

    def dump(self):
        return {}


def echo_sam():
    return Echo(atr=ATR)
