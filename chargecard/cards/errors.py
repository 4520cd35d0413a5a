"""What can go wrong with a card or a SAM. Errors of the connection pass through untouched."""

from chargecard.errors import Failure


class CardError(Failure):
    """A card or SAM did not do what was asked."""


class StatusError(CardError):
    """The chip refused the command."""

    def __init__(self, command: str, status: int, meaning: str) -> None:
        super().__init__(command, status, meaning)
        self.command = command
        self.status = status
        self.meaning = meaning

    def __str__(self) -> str:
        return f"{self.command} was refused with {self.status:04X}: {self.meaning}"


class NoApplication(StatusError):
    """The chip does not hold the application that the profile names."""


class NoGreyLock(StatusError):
    """The purse does not know the grey lock commands."""


class WrongPin(StatusError):
    """The PIN is wrong, or blocked."""

    @property
    def tries_left(self) -> int:
        return self.status & 0x0F if self.status >> 4 == 0x63C else 0


class MalformedAnswer(CardError):
    """The answer cannot be understood. This is no refusal: the command may have run."""


class AnswerLost(MalformedAnswer):
    """The command ran, but its answer could not be fetched with GET RESPONSE."""


class BadAtr(MalformedAnswer):
    """The bytes are no ATR or ATS."""


class BadTlv(MalformedAnswer):
    """The bytes are no BER-TLV."""


class BadApdu(CardError):
    """The bytes are no short command APDU."""


class NotGenuine(CardError):
    """A MAC or cryptogram from the card is wrong: it is forged, or has other keys."""


class NoRecord(CardError):
    """A Mifare card holds no stored-value record that can be trusted."""


class CannotIssue(CardError):
    """A Mifare card is already in use, or left while it was being issued."""
