"""The configuration keys. What the platform has changed outlives a restart."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from billing.ledger.store import Ledger
from chargecard.settings import Settings

MAX_LIST, MAX_LIST_UPDATE, MAX_KEYS = 10_000, 1000, 100
MEASURAND = "Energy.Active.Import.Register"
DAY_S = 86_400

_STORED = "ocpp.configuration"
_SECRET = "AuthorizationKey"  # it stays in its file: the platform can neither read nor change it

Value = bool | int | str


class Key(NamedTuple):
    default: Value
    allowed: Sequence[int] = ()  # none for a key that is read-only


def _keys(settings: Settings) -> dict[str, Key]:
    assert settings.ocpp is not None
    flag, plug_s = (False, True), settings.pile.plug_timeout_s
    return {
        "AllowOfflineTxForUnknownId": Key(settings.cards.account.offline == "accept", flag),
        "AuthorizationCacheEnabled": Key(True, flag),
        "AuthorizeRemoteTxRequests": Key(False, flag),
        "ClockAlignedDataInterval": Key(0, range(DAY_S + 1)),
        "ConnectionTimeOut": Key(round(plug_s), range(1, DAY_S + 1) if plug_s else ()),
        "ConnectorPhaseRotation": Key("Unknown"),
        "GetConfigurationMaxKeys": Key(MAX_KEYS),
        "HeartbeatInterval": Key(300, range(1, DAY_S + 1)),
        "LocalAuthListEnabled": Key(True, flag),
        "LocalAuthListMaxLength": Key(MAX_LIST),
        "LocalAuthorizeOffline": Key(True, flag),
        "LocalPreAuthorize": Key(False, flag),
        "MeterValueSampleInterval": Key(60, range(DAY_S + 1)),
        "MeterValuesAlignedData": Key(MEASURAND),
        "MeterValuesSampledData": Key(MEASURAND),
        "NumberOfConnectors": Key(settings.pile.connectors),
        "ResetRetries": Key(0),
        "SendLocalListMaxLength": Key(MAX_LIST_UPDATE),
        "StopTransactionOnEVSideDisconnect": Key(True),
        "StopTransactionOnInvalidId": Key(True),
        "StopTxnAlignedData": Key(""),
        "StopTxnSampledData": Key(""),
        "SupportedFeatureProfiles": Key("Core,LocalAuthListManagement,RemoteTrigger"),
        "TransactionMessageAttempts": Key(3, range(1, 101)),
        "TransactionMessageRetryInterval": Key(60, range(3601)),
        "UnlockConnectorOnEVSideDisconnect": Key(True),
        "WebSocketPingInterval": Key(max(round(settings.ocpp.ping_s), 1)),
    }


class Configuration:
    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self._ledger = ledger
        self._keys = _keys(settings)
        self._names = {name.lower(): name for name in (*self._keys, _SECRET)}
        stored: dict[str, Any] = ledger.recall(_STORED) or {}
        self.changed: dict[str, int] = {
            name: value
            for name, value in stored.items()
            if name in self._keys and value in self._keys[name].allowed
        }

    def __getitem__(self, name: str) -> int:
        """A number or a flag."""
        return int(self._value(name))

    def show(self, names: Sequence[str]) -> dict[str, Any]:
        """The answer to GetConfiguration."""
        known, unknown = [], []
        for asked in names or self._names:
            name = self._names.get(asked.lower())
            if name is None:
                unknown.append(asked)
            elif name == _SECRET:
                known.append({"key": name, "readonly": True})
            else:
                readonly = not self._keys[name].allowed
                known.append({"key": name, "readonly": readonly, "value": _text(self._value(name))})
        return {"configurationKey": known} | ({"unknownKey": unknown} if unknown else {})

    def change(self, asked: str, text: str) -> str:
        """Returns the status for ChangeConfiguration."""
        name, text = self._names.get(asked.lower()), text.strip().lower()
        if name is None:
            return "NotSupported"
        if name == _SECRET:
            return "Rejected"
        key = self._keys[name]
        if not key.allowed:
            return "Accepted" if text == _text(key.default).lower() else "Rejected"
        if isinstance(key.default, bool):
            value: int | None = {"true": True, "false": False}.get(text)
        else:
            value = int(text) if re.fullmatch(r"[0-9]{1,9}", text) else None
        if value is None or value not in key.allowed:
            return "Rejected"
        changed = self.changed | {name: value}
        with self._ledger.write() as transaction:
            transaction.remember(_STORED, changed)
        self.changed = changed
        return "Accepted"

    def _value(self, name: str) -> Value:
        return self.changed.get(name, self._keys[name].default)


def _text(value: Value) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
