"""The named ways in which a card or a request is turned down."""

from enum import StrEnum


class Refusal(StrEnum):
    """Why a card did not start or settle a session. The values are part of the API."""

    FOREIGN_CARD = "foreign_card"
    EXPIRED = "expired"
    NOT_YET_VALID = "not_yet_valid"
    BLOCKED = "blocked"
    NOT_ALLOWED = "not_allowed"
    LOW_BALANCE = "low_balance"
    FORGED_CARD = "forged_card"
    ROLLED_BACK = "rolled_back"
    LOCKED_ELSEWHERE = "locked_elsewhere"
    NEEDS_UNLOCK = "needs_unlock"
    NO_GREY_LOCK = "no_grey_lock"
    PIN_BLOCKED = "pin_blocked"
    PIN_TIMEOUT = "pin_timeout"
    DECLINED = "declined"
    NO_ANSWER = "no_answer"
    MASTER_CARD = "master_card"
    NOT_PLUGGED = "not_plugged"
    CONNECTOR_BUSY = "connector_busy"
    CHOOSE_CONNECTOR = "choose_connector"
    SAM_BUSY = "sam_busy"
    SAM_FAULT = "sam_fault"
    CARD_ERROR = "card_error"
    LEDGER_FAULT = "ledger_fault"


MESSAGES = {
    Refusal.FOREIGN_CARD: "This card is not a charging card of this operator.",
    Refusal.EXPIRED: "The card has expired. Renew it at the service desk.",
    Refusal.NOT_YET_VALID: "The card is not valid yet.",
    Refusal.BLOCKED: "The card is blocked. Ask at the service desk.",
    Refusal.NOT_ALLOWED: "The card is not on this pile's list of allowed cards.",
    Refusal.LOW_BALANCE: "The balance is too low. Top the card up.",
    Refusal.FORGED_CARD: "The card's keys do not match this pile's SAM.",
    Refusal.ROLLED_BACK: "The card is older than the ledger's record of it: it may be a copy.",
    Refusal.LOCKED_ELSEWHERE: "Another pile has locked the card. Settle there first.",
    Refusal.NEEDS_UNLOCK: "The card is locked and this pile cannot release it. Ask at the desk.",
    Refusal.NO_GREY_LOCK: "The card has no grey lock, and this pile takes no prepayment.",
    Refusal.PIN_BLOCKED: "The PIN is blocked. Ask at the service desk.",
    Refusal.PIN_TIMEOUT: "No PIN was entered in time. Present the card again.",
    Refusal.DECLINED: "The operator declined the card.",
    Refusal.NO_ANSWER: "The operator could not be asked about the card. Try again later.",
    Refusal.MASTER_CARD: "A master card stops sessions and starts none.",
    Refusal.NOT_PLUGGED: "Plug the car in, then present the card.",
    Refusal.CONNECTOR_BUSY: "No connector is free.",
    Refusal.CHOOSE_CONNECTOR: "Choose a connector, then present the card.",
    Refusal.SAM_BUSY: "The SAM holds another card's lock. Try again when that session ends.",
    Refusal.SAM_FAULT: "The pile's SAM is missing or faulty.",
    Refusal.CARD_ERROR: "The card could not be read. Hold it still and try again.",
    Refusal.LEDGER_FAULT: "The pile cannot keep records now, so it takes no money.",
}


class Refused(Exception):
    """Ends a card presentation. `details` go into the `card_refused` event."""

    def __init__(self, reason: Refusal, **details: object) -> None:
        super().__init__(reason.value)
        self.reason = reason
        self.details = details


class RequestRefused(Exception):
    """A controller's request names nothing that exists, or contradicts the pile's state."""

    def __init__(self, code: str, message: str, *, not_found: bool = False) -> None:
        super().__init__(message)
        self.code = code
        self.not_found = not_found
