"""ISO 7816-4 commands: their names, their status words, and one bounded exchange."""

from dataclasses import dataclass
from enum import Enum
from typing import Protocol

from chargecard.cards.errors import AnswerLost, BadApdu, MalformedAnswer, StatusError

OK = 0x9000
MAX_FETCHES = 16


class Connection(Protocol):
    def __call__(self, apdu: bytes, /, *, harmless: bool = False) -> bytes:
        """Exchange one APDU. Only a `harmless` one may be sent again after a lost answer."""


class Op(Enum):
    """Name, CLA, INS, P1 where it tells commands apart, and whether twice is as good as once.

    INITIALIZE and GET CHALLENGE draw a new random each time, so after a resend the first one's
    late answer would be wrong. GET RESPONSE and DES CRYPT use up what the last command prepared.
    """

    SELECT = "SELECT", 0x00, 0xA4, None, True
    READ_BINARY = "READ BINARY", 0x00, 0xB0, None, True
    READ_RECORD = "READ RECORD", 0x00, 0xB2, None, True
    GET_RESPONSE = "GET RESPONSE", 0x00, 0xC0, None, False
    VERIFY = "VERIFY", 0x00, 0x20, None, False
    GET_CHALLENGE = "GET CHALLENGE", 0x00, 0x84, None, False
    EXTERNAL_AUTHENTICATE = "EXTERNAL AUTHENTICATE", 0x00, 0x82, None, False
    INTERNAL_AUTHENTICATE = "INTERNAL AUTHENTICATE", 0x00, 0x88, None, True
    GET_BALANCE = "GET BALANCE", 0x80, 0x5C, None, True
    INIT_LOAD = "INITIALIZE FOR LOAD", 0x80, 0x50, 0x00, False
    LOAD = "CREDIT FOR LOAD", 0x80, 0x52, None, False
    INIT_PURCHASE = "INITIALIZE FOR PURCHASE", 0x80, 0x50, 0x01, False
    PURCHASE = "DEBIT FOR PURCHASE", 0x80, 0x54, 0x01, False
    TRANSACTION_PROOF = "GET TRANSACTION PROVE", 0x80, 0x5A, None, True
    INIT_LOCK = "INITIALIZE FOR GREY LOCK", 0xE0, 0x7A, 0x08, False
    LOCK = "GREY LOCK", 0xE0, 0x7C, 0x08, False
    DEBIT = "DEBIT FOR UNLOCK", 0xE0, 0x7E, 0x08, False
    LOCK_PROOF = "GET LOCK PROOF", 0xE0, 0xCA, 0x00, True
    CLEAR_TAC_FLAG = "CLEAR TAC UNREAD", 0xE0, 0xCA, 0x01, True
    INIT_UNLOCK = "INITIALIZE FOR GREY UNLOCK", 0xE0, 0x7A, 0x09, False
    UNLOCK = "GREY UNLOCK", 0xE0, 0x7E, 0x09, False
    SAM_INIT_PURCHASE = "INIT SAM FOR PURCHASE", 0x80, 0x70, None, False
    SAM_CERTIFY_PURCHASE = "CREDIT SAM FOR PURCHASE", 0x80, 0x72, None, False
    SAM_INIT_LOCK = "INIT SAM FOR GREY LOCK", 0xE0, 0x40, None, False
    SAM_CERTIFY_LOCK = "CERTIFY GREY LOCK", 0xE0, 0x42, None, False
    SAM_DEBIT = "GREY DEBIT", 0xE0, 0x44, None, False
    SAM_GET_GMAC = "GET GMAC", 0xE0, 0x46, None, True
    SAM_INIT_CRYPT = "INIT FOR DESCRYPT", 0x80, 0x1A, None, True
    SAM_CRYPT = "DES CRYPT", 0x80, 0xFA, None, False

    def __init__(self, label: str, cla: int, ins: int, p1: int | None, harmless: bool) -> None:
        self.label = label
        self.cla = cla
        self.ins = ins
        self.p1 = p1
        self.harmless = harmless


_OPS = {(op.cla, op.ins, op.p1): op for op in Op}

# Commands that the product never sends to a chip, but a trace may hold.
_OTHER_COMMANDS = {
    0x0E: "ERASE",
    0x16: "CARD BLOCK",
    0x18: "APPLICATION UNBLOCK",
    0x1E: "APPLICATION BLOCK",
    0x24: "PIN CHANGE OR UNBLOCK",
    0x5E: "CHANGE OR RELOAD PIN",
    0xCA: "GET DATA",
    0xD4: "WRITE KEY",
    0xD6: "UPDATE BINARY",
    0xDC: "UPDATE RECORD",
    0xE0: "CREATE FILE",
    0xE2: "APPEND RECORD",
}
_PCSC_COMMANDS = {
    0x82: "LOAD KEY",
    0x86: "GENERAL AUTHENTICATE",
    0x88: "AUTHENTICATE",
    0xB0: "READ BINARY",
    0xCA: "GET DATA",
    0xD6: "UPDATE BINARY",
}

_STATUSES = {
    0x9000: "done",
    0x6281: "the data may be corrupt",
    0x6282: "the file ended early",
    0x6283: "the application is blocked",
    0x6300: "authentication failed",
    0x6400: "the command failed and nothing changed",
    0x6581: "writing to memory failed",
    0x6700: "wrong length",
    0x6882: "secure messaging is not supported",
    0x6901: "wrong state for this command",
    0x6981: "wrong kind of file",
    0x6982: "security conditions not met",
    0x6983: "the key or PIN is blocked",
    0x6984: "no valid challenge",
    0x6985: "conditions of use not met",
    0x6986: "no file is selected",
    0x6987: "secure messaging data is missing",
    0x6988: "secure messaging data is wrong",
    0x6A80: "wrong data",
    0x6A81: "function not supported, or the card is blocked",
    0x6A82: "no such file or application",
    0x6A83: "no such record",
    0x6A84: "no room in the file",
    0x6A86: "wrong P1 or P2",
    0x6A88: "no such key or data",
    0x6B00: "the offset is outside the file",
    0x6D00: "unknown instruction",
    0x6E00: "unknown class",
    0x6F00: "the chip gave no reason",
    0x9302: "wrong MAC",
    0x9303: "the application is locked for good",
    0x9401: "too little money",
    0x9402: "the transaction counter is exhausted",
    0x9403: "unknown key",
    0x9406: "no such transaction or proof",
    0x9408: "the card is grey-locked",
}


@dataclass(frozen=True, slots=True, repr=False)  # The data may be a PIN.
class Command:
    """A short command APDU. `le` is the byte as sent, so 0 asks for all there is."""

    cla: int
    ins: int
    p1: int
    p2: int
    data: bytes = b""
    le: int | None = None

    def __bytes__(self) -> bytes:
        body = bytes([len(self.data)]) + self.data if self.data else b""
        tail = b"" if self.le is None else bytes([self.le])
        return bytes([self.cla, self.ins, self.p1, self.p2]) + body + tail

    @property
    def op(self) -> Op | None:
        return _OPS.get((self.cla, self.ins, self.p1)) or _OPS.get((self.cla, self.ins, None))

    @property
    def name(self) -> str:
        if op := self.op:
            return op.label
        names = _PCSC_COMMANDS if self.cla == 0xFF else _OTHER_COMMANDS
        return names.get(self.ins, f"command {self.cla:02X} {self.ins:02X}")


def parse_command(apdu: bytes) -> Command:
    if len(apdu) < 4:
        raise BadApdu(f"a command APDU has at least 4 bytes, not {len(apdu)}")
    cla, ins, p1, p2 = apdu[:4]
    if len(apdu) <= 5:
        return Command(cla, ins, p1, p2, le=apdu[4] if len(apdu) == 5 else None)
    size, rest = apdu[4], apdu[5:]
    if size == 0:
        raise BadApdu("Lc is 00, but more bytes follow: extended lengths are not supported")
    if len(rest) not in (size, size + 1):
        raise BadApdu(f"Lc announces {size} bytes of data, but {len(rest)} follow")
    return Command(cla, ins, p1, p2, rest[:size], rest[size] if len(rest) > size else None)


def describe_status(status: int) -> str:
    first, second = divmod(status, 256)
    if first == 0x61:
        return f"{second or 256} bytes wait for GET RESPONSE"
    if first == 0x6C:
        return f"wrong Le; {second or 256} bytes are there"
    if status >> 4 == 0x63C:
        return f"wrong PIN or key; tries left: {status & 0x0F}"
    return _STATUSES.get(status, "unknown status")


def transmit(connection: Connection, command: Command) -> tuple[bytes, int]:
    """Run a command to its end, through 6Cxx and 61xx. Returns the data and the status word."""
    data, status = _send(connection, command)
    lost = f"{command.name} ran, but its answer was lost"
    expects_data = command.le is not None or command.op is Op.SAM_CRYPT
    if status == OK and not data and command.data and expects_data:
        # A T=0 card may hold its answer without announcing it (ISO 7816-3, case 4S).
        try:
            data, status = _send(connection, Command(0x00, 0xC0, 0, 0, le=command.le or 0))
        except MalformedAnswer as error:
            raise AnswerLost(f"{lost}: {error}") from error
        if status != OK and status >> 8 != 0x61:
            return b"", OK  # it holds none
    if status >> 8 != 0x61:
        return data, status
    for _ in range(MAX_FETCHES):
        try:
            more, status = _send(connection, Command(0x00, 0xC0, 0, 0, le=status & 0xFF))
        except MalformedAnswer as error:
            raise AnswerLost(f"{lost}: {error}") from error
        data += more
        if status == OK:
            return data, status
        if status >> 8 != 0x61:
            raise AnswerLost(f"{lost}: GET RESPONSE gave {status:04X}, {describe_status(status)}")
    raise AnswerLost(f"{lost}: the chip still offers more after {MAX_FETCHES} GET RESPONSEs")


def _send(connection: Connection, command: Command) -> tuple[bytes, int]:
    data, status = _send_once(connection, command)
    if status >> 8 != 0x6C:
        return data, status
    # 6Cxx says that the command did not run, so even a debit may be repeated.
    again = Command(command.cla, command.ins, command.p1, command.p2, command.data, status & 0xFF)
    return _send_once(connection, again)


def _send_once(connection: Connection, command: Command) -> tuple[bytes, int]:
    op = command.op
    answer = connection(bytes(command), harmless=op is not None and op.harmless)
    if len(answer) < 2:
        raise MalformedAnswer(f"the answer to {command.name} holds no status word")
    status = int.from_bytes(answer[-2:])
    # A cut-off answer ends in data, and must not pass for a refusal.
    if status >> 12 not in (6, 9) or (len(answer) > 2 and not _may_carry_data(status)):
        raise MalformedAnswer(f"the answer to {command.name} does not end in a status word")
    return answer[:-2], status


def _may_carry_data(status: int) -> bool:
    return status == OK or status >> 8 in (0x61, 0x62)


def run(
    connection: Connection,
    op: Op,
    data: bytes = b"",
    *,
    p1: int = 0,
    p2: int = 0,
    le: int | None = None,
) -> bytes:
    """Run a command that must succeed. A non-zero `le` is the exact size of the answer."""
    command = Command(op.cla, op.ins, p1 if op.p1 is None else op.p1, p2, data, le)
    answer, status = transmit(connection, command)
    if status != OK:
        raise StatusError(op.label, status, describe_status(status))
    if le and op is Op.READ_BINARY:
        # A file may be longer than asked for, and a chip may insist, by 6Cxx, on sending it all.
        answer = answer[:le]
    if le and len(answer) != le:
        raise MalformedAnswer(f"the answer to {op.label} has {len(answer)} bytes, not {le}")
    return answer
