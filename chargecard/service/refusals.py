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
    NO_CREDIT = "no_credit"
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
    OUT_OF_SERVICE = "out_of_service"
    SAM_BUSY = "sam_busy"
    SAM_FAULT = "sam_fault"
    CARD_ERROR = "card_error"
    ONE_CARD = "one_card"
    LEDGER_FAULT = "ledger_fault"


MESSAGES = {
    Refusal.FOREIGN_CARD: "This card is not a charging card of this operator.",
    Refusal.EXPIRED: "The card has expired. Renew it at the service desk.",
    Refusal.NOT_YET_VALID: "The card is not valid yet.",
    Refusal.BLOCKED: "The card is blocked. Ask at the service desk.",
    Refusal.NOT_ALLOWED: "The card is not on this pile's list of allowed cards.",
    Refusal.LOW_BALANCE: "The balance is too low. Top the card up.",
    Refusal.NO_CREDIT: "The card has no credit here. Ask at the service desk.",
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
    Refusal.OUT_OF_SERVICE: "This connector is out of service.",
    Refusal.SAM_BUSY: "The SAM holds another card's lock. Try again when that session ends.",
    Refusal.SAM_FAULT: "The pile's SAM is missing or faulty.",
    Refusal.CARD_ERROR: "The card could not be read. Hold it still and try again.",
    Refusal.ONE_CARD: "Take all cards off the reader, then present only one.",
    Refusal.LEDGER_FAULT: "The pile cannot keep records now, so it takes no money.",
}

MESSAGES_ZH = {
    Refusal.FOREIGN_CARD: "此卡不是本运营商的充电卡。",
    Refusal.EXPIRED: "卡已过期，请到营业厅续期。",
    Refusal.NOT_YET_VALID: "卡尚未到启用日期。",
    Refusal.BLOCKED: "卡已被停用，请咨询营业厅。",
    Refusal.NOT_ALLOWED: "此卡不在本桩的白名单中。",
    Refusal.LOW_BALANCE: "余额不足，请充值。",
    Refusal.NO_CREDIT: "此卡在本桩没有可用的信用额度，请咨询营业厅。",
    Refusal.FORGED_CARD: "卡的密钥与本桩的 SAM 不匹配。",
    Refusal.ROLLED_BACK: "卡内数据比账本的记录旧，可能是复制卡。",
    Refusal.LOCKED_ELSEWHERE: "卡已被其他充电桩灰锁，请先回该桩结算。",
    Refusal.NEEDS_UNLOCK: "卡已灰锁，本桩无法解锁，请到营业厅办理。",
    Refusal.NO_GREY_LOCK: "此卡不支持灰锁，本桩也未启用预扣费。",
    Refusal.PIN_BLOCKED: "密码已锁定，请咨询营业厅。",
    Refusal.PIN_TIMEOUT: "输入密码超时，请重新刷卡。",
    Refusal.DECLINED: "运营商拒绝了此卡。",
    Refusal.NO_ANSWER: "暂时无法向运营商核验此卡，请稍后再试。",
    Refusal.MASTER_CARD: "管理卡只能停止充电，不能启动充电。",
    Refusal.NOT_PLUGGED: "请先插枪，再刷卡。",
    Refusal.CONNECTOR_BUSY: "没有空闲的充电枪。",
    Refusal.CHOOSE_CONNECTOR: "请先选择充电枪，再刷卡。",
    Refusal.OUT_OF_SERVICE: "此充电枪已暂停服务。",
    Refusal.SAM_BUSY: "SAM 正在处理另一张卡的灰锁，请等该次充电结束后再试。",
    Refusal.SAM_FAULT: "本桩的 SAM 缺失或故障。",
    Refusal.CARD_ERROR: "读卡失败，请将卡放稳后重试。",
    Refusal.ONE_CARD: "请移开所有卡片，再只刷一张卡。",
    Refusal.LEDGER_FAULT: "本桩暂时无法记账，因此不会扣费。",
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
