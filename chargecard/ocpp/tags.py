"""What the platform has said of each tag: its local list, the cache, and the offline rules."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any, NamedTuple

from billing.errors import LedgerError
from billing.ledger.store import Ledger
from chargecard.ocpp.configuration import MAX_LIST, MAX_LIST_UPDATE, Configuration
from chargecard.ocpp.rows import Rows
from chargecard.service.pile_time import PileTime
from chargecard.service.platform import Verdict
from chargecard.service.refusals import Refusal

MAX_CACHE = 1000
_VERSION = "ocpp.list_version"
_REFUSALS = {
    "Accepted": None,
    "Blocked": Refusal.BLOCKED,
    "Expired": Refusal.EXPIRED,
    "Invalid": Refusal.DECLINED,
    "ConcurrentTx": Refusal.DECLINED,
}


class TagInfo(NamedTuple):
    status: str
    expires_ms: int | None = None
    parent: str | None = None

    def verdict(self, by: str) -> Verdict:
        # The prefix keeps a parent from matching a group of the pile's own lists.
        return Verdict(by, _REFUSALS[self.status], self.parent and f"platform:{self.parent}")


class _ListFull(Exception):
    pass


def is_tag(text: str) -> bool:
    return re.fullmatch(r"[ -~]{1,20}", text) is not None and not text.isspace()


def parse_info(info: object) -> TagInfo | None:
    """None for an `idTagInfo` that is absent or makes no sense."""
    if not (isinstance(info, dict) and str(info.get("status")) in _REFUSALS):
        return None
    parent, expires_ms = info.get("parentIdTag"), None
    if (expiry := info.get("expiryDate")) is not None:
        try:
            moment = datetime.fromisoformat(str(expiry).upper())
        except ValueError:
            return None
        expires_ms = int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1000)
    has_parent = isinstance(parent, str) and is_tag(parent)
    return TagInfo(info["status"], expires_ms, str(parent).upper() if has_parent else None)


class Tags:
    """`unreported` gives what a card has had under the offline rule, unknown to the platform."""

    def __init__(
        self,
        ledger: Ledger,
        time: PileTime,
        configuration: Configuration,
        unreported: Callable[[str], Decimal],
    ) -> None:
        self._ledger = ledger
        self._time = time
        self._configuration = configuration
        self._unreported = unreported
        self._list, self._cache = Rows(ledger, "list"), Rows(ledger, "cache")

    def known(self, tag: str) -> Verdict | None:
        """The list outranks the cache."""
        by, info = "platform_list", self._listed(tag)
        if info is None and self._configuration["AuthorizationCacheEnabled"]:
            stored = self._cache.get(tag.upper())
            by, info = "platform_cache", stored and TagInfo(*stored[1:])
        if info is None:
            return None
        if info.status == "ConcurrentTx":  # it was about that moment, and the tag is valid
            info = info._replace(status="Accepted")
        ended = info.expires_ms is not None and info.expires_ms <= self._time.wall_ms()
        if info.status == "Accepted" and ended and self._time.is_trusted():
            info = info._replace(status="Expired")
        return info.verdict(by)

    def verdict(self, tag: str, *, online: bool) -> Verdict | None:
        """None where the platform must be asked."""
        known = self.known(tag)
        if online:
            trusted = known and not known.refusal and self._configuration["LocalPreAuthorize"]
            return known if trusted else None
        if known and (known.refusal or self._configuration["LocalAuthorizeOffline"]):
            return known
        if self._configuration["AllowOfflineTxForUnknownId"]:
            return Verdict("offline_rule", unreported=self._unreported(tag.upper()))
        return Verdict("offline_rule", Refusal.NO_ANSWER)

    def learn(self, tag: str, info: TagInfo) -> bool:
        """Take in the platform's answer. Returns whether the local list contradicts it."""
        with suppress(LedgerError):  # the cache only spares a question
            if listed := self._listed(tag):
                valid = ("Accepted", "ConcurrentTx")
                return (listed.status in valid) != (info.status in valid)
            if self._configuration["AuthorizationCacheEnabled"]:
                self._keep(tag.upper(), info)
        return False

    def clear_cache(self) -> None:
        with self._ledger.database.write() as connection:
            self._cache.clear(connection)

    def list_version(self) -> int:
        if not self._configuration["LocalAuthListEnabled"]:
            return -1
        return int(self._ledger.recall(_VERSION) or 0) if self._list.first(1) else 0

    def update_list(self, order: Mapping[str, Any]) -> str:
        """All or nothing. Returns the status for SendLocalList."""
        if not self._configuration["LocalAuthListEnabled"]:
            return "NotSupported"
        full, version = order["updateType"] == "Full", order["listVersion"]
        if not full and version <= self.list_version():
            return "VersionMismatch"
        rows = order.get("localAuthorizationList", [])
        infos = {row["idTag"].upper(): parse_info(row.get("idTagInfo")) for row in rows}
        kept = {tag: info for tag, info in infos.items() if info}
        removals = 0 if full else sum("idTagInfo" not in row for row in rows)
        sound = len(kept) + removals == len(infos) == len(rows) <= MAX_LIST_UPDATE
        if not (sound and all(is_tag(row["idTag"]) for row in rows) and version >= bool(kept)):
            return "Failed"
        try:
            with self._ledger.write() as transaction:
                connection = transaction.connection
                if full:
                    self._list.clear(connection)
                self._list.remove(connection, infos.keys() - kept.keys())
                self._list.put(connection, kept)
                self._cache.remove(connection, kept)
                transaction.remember(_VERSION, version)
                if self._list.count(connection) > MAX_LIST:
                    raise _ListFull
        except (LedgerError, _ListFull):
            return "Failed"
        return "Accepted"

    def _listed(self, tag: str) -> TagInfo | None:
        enabled = self._configuration["LocalAuthListEnabled"]
        stored = self._list.get(tag.upper()) if enabled else None
        return TagInfo(*stored) if stored else None

    def _keep(self, tag: str, info: TagInfo) -> None:
        """A full cache loses its refusals first, and then its oldest."""
        now_ms, stored = self._time.wall_ms(), self._cache.get(tag)
        if stored and TagInfo(*stored[1:]) == info and 0 <= now_ms - stored[0] < 3_600_000:
            return  # one session brings the same answer three times
        with self._ledger.database.write() as connection:
            if stored is None and self._cache.count(connection) >= MAX_CACHE:
                rows = self._cache.first(MAX_CACHE)
                victim, _ = min(rows, key=lambda row: (row[1][1] == "Accepted", row[1][0]))
                self._cache.remove(connection, [victim])
            self._cache.put(connection, {tag: [now_ms, *info]})
