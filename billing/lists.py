"""The rows of the allowed, blocked and master lists, from what people type and save."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from enum import StrEnum
from functools import lru_cache
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from billing.card_ids import ByteOrder, parse_card_id
from billing.errors import InputError
from billing.guards import MISSING, unguard
from billing.money import format_money, parse_money, quoted
from billing.spelling import suggest
from billing.tables import Layout
from billing.textfiles import naming
from billing.times import format_time, parse_time

MAX_GROUP = 40
MAX_NOTE = 200


class ListName(StrEnum):
    ALLOWED = "allowed"
    BLOCKED = "blocked"
    MASTER = "master"


LAYOUT = Layout(
    headings={
        "card": "cards?|card(id|no|number|uid|serial)|uid|idtag|(ic|物理|充电|用户)?卡号|卡片?编号",
        "list": "list(name|type)?|名单(类型)?",
        "group": "group(id|name)?|分组|组名?|卡组|车队",
        "expires": "expires(at|on)?|(expiry|expiration)(date)?|valid(until|to)"
        "|有效期至?|(到期|过期|失效|截止)(日期?|时间)",
        "credit": "credit(limit)?|(信用|授信)额度",
        "reason": "reason|原因",
        "note": "notes?|备注",
        "remark": "comments?|remarks?|说明",
    },
    required=("card",),
    data=r"""[\s"'=]*(0[xX])?([0-9A-Fa-f]{7,}|([0-9A-Fa-f]{2}[: -]){3,}[0-9A-Fa-f]{2}"""
    r"""|\d[.,]\d+[Ee]\+\d+)\s*($|[",;\t|])""",
    example="a header such as card,group,expires,note",
    max_bytes=512 << 20,
)

_LIST_NAMES = {
    spelling: name.value
    for name, spellings in {
        ListName.ALLOWED: "allowed allow whitelist 白名单",
        ListName.BLOCKED: "blocked block blacklist 黑名单",
        ListName.MASTER: "master 管理卡",
    }.items()
    for spelling in spellings.split()
}
_NOTES = ("reason", "note", "remark")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_NEVER = (*MISSING, "never", "永久", "长期")
_LATEST_MS = 253_402_128_000_000  # 9999-12-30 in UTC, which every zone can still show
_NO_LIMIT = (*MISSING, "unlimited", "不限")


@dataclass(frozen=True, slots=True)
class Listing:
    """A card's row on one list: `allowed`, `blocked` or `master`."""

    list: str
    group: str | None
    expires_ms: int | None
    credit: Decimal | None = None  # the most that the card may owe; None for no limit

    def holds(self, at_ms: int) -> bool:
        return self.expires_ms is None or at_ms < self.expires_ms


def standing(rows: Iterable[Listing], at_ms: int) -> dict[str, Listing]:
    """The lists that a card is on at that time, from its rows under all its numbers.

    Of several rows on one list, the first group counts, and the smallest credit.
    """
    held: dict[str, Listing] = {}
    for row in rows:
        if row.holds(at_ms):
            first = held.get(row.list, row)
            credits = [each.credit for each in (first, row) if each.credit is not None]
            group = first.group or row.group
            held[row.list] = replace(first, group=group, credit=min(credits, default=None))
    return held


class ListRow(NamedTuple):
    card: str
    list: str
    group_name: str | None = None
    expires_ms: int | None = None  # the first moment at which the row no longer holds
    note: str | None = None
    credit: str | None = None  # the most that an allowed card may owe, as `format_money` writes it

    def view(self, zone: ZoneInfo) -> dict[str, Any]:
        return {
            "card": self.card,
            "list": self.list,
            "group": self.group_name,
            "expires": None if self.expires_ms is None else format_time(self.expires_ms, zone),
            "credit": self.credit,
            "note": self.note,
        }


def parse_row(
    cells: dict[str, str], name: ListName | None, zone: ZoneInfo, decimal: ByteOrder | None = None
) -> ListRow:
    """A row from its cells. `name` is the list that the whole file is for, if one was given."""
    card = parse_card_id(cells["card"], decimal)
    if name and len(cells) == 1:
        return ListRow(card, name.value)
    notes = [text for each in _NOTES if each in cells and (text := unguard(cells[each]))]
    listed = _list_name(cells.get("list", ""), name)
    return ListRow(
        card,
        listed,
        parse_group(cells.get("group", "")),
        _expiry_ms(cells.get("expires", ""), zone),
        _text("; ".join(notes), "note", MAX_NOTE) if notes else None,
        _credit(cells.get("credit", "")) if listed == "allowed" else None,
    )


@lru_cache(maxsize=4096)
def parse_group(written: str) -> str | None:
    """Groups are compared, so one that is typed in full-width letters must be the same group."""
    return _text(unicodedata.normalize("NFKC", unguard(written)), "group", MAX_GROUP)


@lru_cache(maxsize=64)
def _list_name(written: str, given: ListName | None) -> str:
    if not written:
        if given is None:
            raise InputError("no list is named; pass --list, or fill a column headed list")
        return given.value
    name = _LIST_NAMES.get(unicodedata.normalize("NFKC", written).casefold())
    if name is None:
        raise InputError(f"{quoted(written)} is not a list; {suggest(written, ListName)}")
    if given and name != given:
        raise InputError(f"it is for the {name} list, not {given}; leave out --list")
    return name


@lru_cache(maxsize=4096)
def _expiry_ms(written: str, zone: ZoneInfo) -> int | None:
    if written.casefold() in _NEVER:
        return None
    return min(parse_time(written, zone, end_of_day=True), _LATEST_MS)


@lru_cache(maxsize=4096)
def _credit(written: str) -> str | None:
    if written.casefold() in _NO_LIMIT:
        return None
    text = unicodedata.normalize("NFKC", written).strip("¥元 ")
    if _THOUSANDS.fullmatch(text):
        text = text.replace(",", "")
    elif re.fullmatch(r"\d+,\d\d?", text):
        text = text.replace(",", ".")
    with naming("credit"):
        if re.fullmatch(r"[1-9]\d{0,2}\.\d\d0", text):
            raise InputError(f"in {quoted(written)} the point may mark thousands; leave it out")
        return format_money(parse_money(text))


def _text(written: str, what: str, limit: int) -> str | None:
    text = unicodedata.normalize("NFC", " ".join(written.split()))
    if len(text) > limit:
        raise InputError(f"the {what} is longer than {limit} characters; shorten it")
    if _CONTROL.search(text):
        raise InputError(f"the {what} {quoted(text)} holds a control character; remove it")
    return text or None
