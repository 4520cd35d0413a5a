"""Times as people write them, to and from milliseconds since 1970 UTC."""

import re
import unicodedata
from datetime import UTC, datetime, timedelta, tzinfo

from billing.errors import InputError
from billing.money import quoted

DAY_MS = 86_400_000

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_WRITTEN = re.compile(
    r"(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)日?"
    r"(?:(?:T|,? *)(?P<half>上午|下午)? *(?P<hour>\d\d?)[:时](?P<minute>\d\d)分?"
    r"(?::?(?P<second>\d\d)(?P<fraction>[.,]\d{1,9})?秒?)?"
    r" *(?P<suffix>AM|PM)? *(?P<offset>Z|UTC|[+-]\d\d(?::?\d\d)?)?)?",
    re.ASCII,
)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)(?:[T ]?(\d\d)(\d\d)(\d\d)|(?=$|[T ]))")
_YEAR_LAST = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d")


def to_ms(moment: datetime) -> int:
    return (moment - _EPOCH) // _MILLISECOND


def local_time(at_ms: int, zone: tzinfo) -> datetime:
    return (_EPOCH + at_ms * _MILLISECOND).astimezone(zone)


def format_time(at_ms: int, zone: tzinfo) -> str:
    """ISO 8601 to the second, with the zone's offset."""
    return local_time(at_ms, zone).isoformat(sep=" ", timespec="seconds")


def parse_time(text: str, zone: tzinfo, *, end_of_day: bool = False) -> int:
    """A date, year first, with an optional time and offset. Without an offset it is in `zone`.

    A bare date means the start of that day, or with `end_of_day` the start of the next.
    """
    written = " ".join(unicodedata.normalize("NFKC", text).upper().split())
    match = _WRITTEN.fullmatch(_COMPACT.sub(_spelled_out, written))
    if not match:
        cause = "does not start with the year" if _YEAR_LAST.match(written) else "is not a time"
        raise InputError(f"{quoted(text)} {cause}; write it as 2026-03-01 08:00")
    try:
        moment = datetime.fromisoformat(_iso(match))
        if match["hour"] == "24" or (end_of_day and not match["hour"]):
            moment += timedelta(days=1)
    except ValueError:
        raise InputError(f"{quoted(text)} is not on the calendar; check the date") from None
    except OverflowError:  # 9999-12-31 is a common way to write "never"
        moment = moment.replace(day=30)
    if moment.year < 1970:
        raise InputError(f"{quoted(text)} is before 1970; check the year")
    if moment.tzinfo:
        return to_ms(moment)
    first, second = (to_ms(moment.replace(tzinfo=zone, fold=fold)) for fold in (0, 1))
    if first != second and match["hour"]:
        cause = "comes twice" if first < second else "does not exist"
        raise InputError(
            f"{quoted(text)} {cause} in {zone}, where the clocks change; add its UTC offset"
        )
    return first


def _spelled_out(compact: re.Match[str]) -> str:
    """20270131, or 20270131083000 as a card has it."""
    return compact.expand(r"\1-\2-\3 \4:\5:\6" if compact[4] else r"\1-\2-\3")


def _iso(match: re.Match[str]) -> str:
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    half = match["half"] or match["suffix"]
    if half and hour <= 12:
        hour = hour % 12 + (12 if half in ("PM", "下午") else 0)
    elif (hour, minute, second) == (24, 0, 0):
        hour = 0
    return (
        f"{match['year']}-{match['month']:0>2}-{match['day']:0>2}T{hour:02}:{minute:02}:{second:02}"
        f"{match['fraction'] or ''}{(match['offset'] or '').replace('UTC', 'Z')}"
    )
