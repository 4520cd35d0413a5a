"""Each column of a report: what it holds, and its Chinese heading. Its name is the English one."""

from enum import Enum, StrEnum, auto
from typing import NamedTuple


class Language(StrEnum):
    EN = "en"
    ZH = "zh"


class Holds(Enum):
    CODE = auto()  # digits that a spreadsheet must not read as a number
    TEXT = auto()  # it may come from a card, a controller, a user or another pile
    WORD = auto()  # a caller's own column, which is written as it is
    MONEY = auto()
    NUMBER = auto()
    TIME = auto()


class Column(NamedTuple):
    holds: Holds
    chinese: str


_GROUPS = {
    Holds.CODE: {
        "card": "卡号",
        "tac": "TAC",
        "type": "交易类型",
        "terminal_id": "终端机编号",
        "when": "交易时间",
        "factors": "分散因子",
    },
    Holds.TEXT: {
        "id": "订单号",
        "record": "单号",
        "about": "关联单号",
        "pile": "桩号",
        "band": "时段",
        "reason": "原因",
        "scheme": "支付方式",
        "state": "状态",
        "timezone": "时区",
        "flags": "标记",
        "billed_by": "计费方",
        "event": "事项",
        "account": "科目",
    },
    Holds.TIME: {"date": "日期", "time": "时间", "started_at": "开始时间", "ended_at": "结束时间"},
    Holds.NUMBER: {
        "connector": "枪号",
        "sessions": "订单数",
        "energy_wh": "电量(Wh)",
        "meter_start_wh": "起始读数(Wh)",
        "meter_end_wh": "结束读数(Wh)",
        "entry": "流水号",
        "count": "累计笔数",
        "amount_units": "卡内金额",
        "terminal_seq": "终端交易序号",
        "online_seq": "联机交易序号",
        "balance_units": "卡内余额",
    },
    Holds.MONEY: {
        "amount": "金额",
        "electricity_fee": "电费",
        "service_fee": "服务费",
        "fees": "其他费用",
        "billed": "计费金额",
        "overrun": "超额免收",
        "unsettled": "未结算",
        "debited": "已扣款",
        "refund_due": "应退款",
        "disputed": "争议金额",
        "balance_before": "交易前余额",
        "balance_after": "交易后余额",
        "revenue": "收入",
        "taken_from_cards": "卡内扣款",
        "reversed": "其中冲正",
        "billed_by_platform": "平台计费",
        "loaded_to_cards": "卡内入账",
        "refunds_paid": "已退款",
        "collected": "已收欠款",
        "written_off": "已核销",
        "cash_in": "现金收入",
        "cash_out": "现金支出",
        "till": "现金净额",
        "till_short": "现金短款",
        "transfers": "转账净额",
        "receivable": "应收款",
        "refunds_due": "应退款",
        "prepaid": "预收款",
        "other_ledgers": "其他账本往来",
        "change": "余额变动",
        "balance": "余额",
        "owes": "欠款",
        "debit": "借方",
        "credit": "贷方",
        "sum": "累计金额",
        "opening": "期初",
        "closing": "期末",
    },
}
COLUMNS = {
    name: Column(holds, chinese)
    for holds, group in _GROUPS.items()
    for name, chinese in group.items()
}


def holds(name: str) -> Holds:
    return COLUMNS[name].holds if name in COLUMNS else Holds.WORD


def heading(name: str, language: Language) -> str:
    return COLUMNS[name].chinese if language is Language.ZH else name
