"""A scripted line under its own clock, and frames built without the code under test."""

from functools import reduce

from dcp_protocol import Reader


def frame(data):
    data = bytes.fromhex(data) if isinstance(data, str) else data
    check = reduce(lambda a, b: a ^ b, data)
    return bytes([2, len(data) >> 8, len(data) & 255, *data, check, 3])


def damaged(good):
    return good[:-2] + bytes([good[-2] ^ 0x40, 3])


def version_reply(features=0x6C):
    return frame(bytes([0, 0, 1, 0, features, *bytes(13), 23]) + b"ZLG600A-DCP V1.00".ljust(23))


NAK = b"\x15"
OK = frame("0000")
QUERY = frame("3111")
VERSION = version_reply()
IN_STEP = (QUERY, VERSION)


class Script:
    """A `Port` and a `Clock`. A step is the frame expected, then what comes back.

    Among what comes back, a number is a pause in seconds and an exception is raised.
    """

    def __init__(self, *steps):
        self.steps = list(steps)
        self.now = 0.0
        self.due = []
        self.written = []
        self.bauds = []
        self.closed = False

    def reader(self, **options):
        return Reader(self, monotonic=self.monotonic, **options)

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds

    def arrive(self, at, data):
        self.due.append((at, data))
        self.due.sort(key=lambda entry: entry[0])

    def write(self, data):
        self.written.append(data)
        assert self.steps, f"unexpected {data.hex(' ')}"
        expected, *answer = self.steps.pop(0)
        assert data.hex(" ") == expected.hex(" ")
        at = self.now
        for part in answer:
            if isinstance(part, int | float):
                at += part
            else:
                self.arrive(at, part)

    def read(self, timeout_s):
        if not self.due or self.due[0][0] > self.now + timeout_s:
            self.now += timeout_s
            return b""
        self.now = max(self.now, self.due[0][0])
        data = b""
        while self.due and self.due[0][0] <= self.now:
            part = self.due.pop(0)[1]
            if isinstance(part, Exception):
                raise part
            data += part
        return data

    def set_baud(self, baud):
        self.bauds.append(baud)

    def close(self):
        self.closed = True
