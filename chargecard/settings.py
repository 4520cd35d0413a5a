"""The settings file. docs/settings.md says when to use each key."""

import ipaddress
import re
import unicodedata
from collections.abc import Iterator, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from billing.ledger.database import parse_url
from billing.session import Scheme
from billing.spelling import nearest
from billing.textfiles import read_toml
from chargecard.cards.profile import MifareProfile, PurseProfile
from chargecard.errors import UsageError
from chargecard.mistakes import Problem, dotted, explain, first, names_at, worded
from chargecard.readers.contract import ReaderConfig

MAX_CONNECTORS = 16
PILE_ID = worded(
    r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,39}$",
    "use up to 40 English letters, digits and _ . -, with a letter or digit first, such as P0001",
)
_IDENTITY = worded(  # a user name has no colon
    r"^[ -9;-~]{1,48}$", "use 1 to 48 English letters, digits and signs, with no colon"
)
_TAG = worded(r"^[!-~]{1,20}$", "use 1 to 20 English letters, digits and signs, with no space")


def _beside_settings(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", ".")) / path


File = Annotated[Path, AfterValidator(_beside_settings)]
Money = Annotated[Decimal, Field(ge=0, le=1_000_000, decimal_places=4)]
Seconds = Annotated[float, Field(gt=0, le=86_400)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True)


class PileSettings(Section):
    id: str = Field("P0001", pattern=PILE_ID)
    connectors: int = Field(1, ge=1, le=MAX_CONNECTORS, strict=True)
    pairing: Literal["first", "strict"] = "first"
    max_power_kw: Decimal = Field(Decimal(360), gt=0)
    meter_wrap_wh: Decimal | None = Field(None, gt=0, le=10**12)
    sam_slots: tuple[Annotated[int, Field(ge=1, le=8)], ...] | None = None
    tap_timeout_s: Seconds = 300
    plug_timeout_s: float = Field(60, ge=0, le=86_400)
    controller_timeout_s: Seconds = 60
    torn_lock_hold_s: Seconds = 30

    @property
    def guesses(self) -> bool:
        """Whether a tap that could mean several cars goes to one of them."""
        return self.connectors > 1 and self.pairing == "first"

    @model_validator(mode="after")
    def _one_slot_each(self) -> Self:
        if self.sam_slots is not None and len(self.sam_slots) != self.connectors:
            raise ValueError(f"sam_slots needs one slot for each of {self.connectors} connectors")
        return self


class ReaderSettings(Section):
    """Keys that are not named here belong to the driver, which checks them."""

    model_config = ConfigDict(extra="allow")

    port: str = Field(min_length=1)
    driver: str = "dcp"
    baud: int | None = None
    removal_ms: int = Field(800, ge=100, le=10_000)

    @model_validator(mode="before")
    @classmethod
    def _port_beside_settings(cls, values: Any, info: ValidationInfo) -> Any:
        port = values.get("port") if isinstance(values, dict) else None
        by_name = port and str(values.get("driver")).strip().lower() == "pcsc"
        if isinstance(port, str) and port and "://" not in port and not by_name:
            folder = (info.context or {}).get("folder")
            if folder and not port.upper().startswith(("COM", "\\\\")):
                return {**values, "port": str(folder / port)}
        return values

    @field_validator("driver")
    @classmethod
    def _any_case(cls, driver: str) -> str:
        return driver.strip().lower()

    def config(self) -> ReaderConfig:
        return ReaderConfig(self.port, self.driver, self.baud, self.model_extra or {})


def _with_password_file(url: str, info: ValidationInfo) -> str:
    """The URL names the file, so that the password is read only to connect."""
    if not (file := info.data.get("password_file")):
        return url
    parsed = parse_url(url).update_query_dict({"password_file": str(file)})
    return parsed.render_as_string(hide_password=False)


class LedgerSettings(Section):
    password_file: File | None = None
    url: str = Field("sqlite:///ledger.db", repr=False)
    keep_events: int = Field(100_000, ge=100)
    reading_interval_s: float = Field(0, ge=0, le=300)

    @field_validator("url")
    @classmethod
    def _resolve(cls, url: str, info: ValidationInfo) -> str:
        parsed = parse_url(url)
        if parsed.drivername != "sqlite":
            return _with_password_file(url, info)
        path = _beside_settings(Path(parsed.database or ""), info)
        return parsed.set(database=str(path)).render_as_string()

    @property
    def is_central(self) -> bool:
        return self.url.startswith("postgresql")


class FleetSettings(Section):
    password_file: File | None = None
    site: str | None = None
    url: str = Field(repr=False)
    interval_s: float = Field(60, ge=0, le=86_400)
    ask_timeout_s: float = Field(2, ge=0, le=10)

    @field_validator("site")
    @classmethod
    def _one_spelling(cls, site: str | None) -> str | None:
        """Piles that spelled their site differently would not share their debts."""
        if site is None:
            return None
        site = unicodedata.normalize("NFKC", site).strip().lower()
        if not re.fullmatch(r"[\w.-]{1,40}", site):
            raise ValueError("give up to 40 letters, digits, _, . or -")
        return site

    @field_validator("url")
    @classmethod
    def _resolve(cls, url: str, info: ValidationInfo) -> str:
        try:
            parsed = parse_url(url)
        except ValueError:
            parsed = None
        if parsed is None or not (parsed.host and parsed.username and parsed.database):
            raise ValueError("write it like postgresql://pile_P0001@HOST/DB")
        if parsed.password is not None or "password" in parsed.query:
            raise ValueError("it holds a password; move that to the file named by password_file")
        if "site" in parsed.query:
            raise ValueError("it names a site; give that as fleet.site")
        if site := info.data.get("site"):  # so that all who sync this ledger agree on it
            url = parsed.update_query_dict({"site": site}).render_as_string()
        return _with_password_file(url, info)


class OcppSettings(Section):
    url: str = Field(repr=False)
    identity: str | None = Field(None, pattern=_IDENTITY)
    password_file: File | None = None
    ca_file: File | None = None
    tls_cert: File | None = None
    tls_key: File | None = None
    allow_plain: bool = False
    paid_tag: str = Field("PAID", pattern=_TAG)
    vendor: str = Field("chargecard", min_length=1, max_length=20)
    model: str = Field("chargecard", min_length=1, max_length=20)
    timeout_s: Seconds = 30
    ping_s: Seconds = 20

    @model_validator(mode="after")
    def _check(self) -> Self:
        try:
            url = urlsplit(self.url)
            sound = url.scheme in ("ws", "wss") and url.hostname and url.port != 0
        except ValueError:
            sound = False
        if not (sound and re.fullmatch(r"[!-~]+", self.url)):
            raise ValueError("write url like wss://platform.example/ocpp")
        if "@" in url.netloc or "?" in self.url or "#" in self.url:
            raise ValueError("url must end with its path; a password belongs in password_file")
        if (self.tls_cert is None) != (self.tls_key is None):
            raise ValueError("set both tls_cert and tls_key, or neither")
        if url.scheme == "ws" and (self.tls_cert or self.ca_file):
            raise ValueError("certificates need a url that begins with wss://")
        if url.scheme == "ws" and not (self.allow_plain or _is_loopback(url.hostname or "")):
            raise ValueError("ws:// is not encrypted; use wss://, or set allow_plain = true")
        return self


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class ApiSettings(Section):
    listen: str = "127.0.0.1:8600"
    token_file: File = Path("api.token")
    allow_remote: bool = False
    tls_cert: File | None = None
    tls_key: File | None = None

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        return "127.0.0.1" if host == "localhost" else host.strip("[]"), int(port)

    @model_validator(mode="after")
    def _check(self) -> Self:
        try:
            host, port = self.address
            loopback = ipaddress.ip_address(host).is_loopback
        except ValueError:
            port = -1
        if not 0 <= port <= 65535:
            raise ValueError("listen must be an IP address and a port, such as 127.0.0.1:8600")
        if not (loopback or self.allow_remote):
            raise ValueError("listen is not loopback; if that is meant, set allow_remote = true")
        if (self.tls_cert is None) != (self.tls_key is None):
            raise ValueError("set both tls_cert and tls_key, or neither")
        return self


class TariffSettings(Section):
    file: File


class AccountSettings(Section):
    limit: Money | None = None
    ask_controller: bool = False
    timeout_s: Seconds = 10
    offline: Literal["refuse", "accept"] = "refuse"
    offline_limit: Money = Decimal("20.00")


class CardSettings(Section):
    accept: frozenset[Scheme] | None = Field(None, min_length=1)
    require_allowed: bool = False
    stop_when_blocked: bool = False
    min_balance: Money = Decimal("0.01")
    reserve: Money = Decimal(0)
    prepay_amount: Money | None = Field(None, gt=0)
    pin_timeout_s: Seconds = 60
    purse: PurseProfile = PurseProfile()
    mifare: MifareProfile = MifareProfile()
    account: AccountSettings = AccountSettings()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.prepay_amount is None and Scheme.PREPAY in (self.accept or ()):
            raise ValueError('accept names "prepay", so set prepay_amount too')
        if self.prepay_amount is not None and self.prepay_amount % self.purse.unit:
            raise ValueError(f"prepay_amount must be a multiple of {self.purse.unit}")
        return self

    def accepts(self, scheme: Scheme) -> bool:
        if scheme is Scheme.PREPAY and self.prepay_amount is None:
            return False
        return self.accept is None or scheme in self.accept


class DeskSettings(Section):
    max_top_up: Money | None = None
    confirm_above: Money = Decimal(1000)


class Settings(Section):
    reader: ReaderSettings
    tariff: TariffSettings
    pile: PileSettings
    ledger: LedgerSettings
    api: ApiSettings
    cards: CardSettings
    fleet: FleetSettings | None = None
    ocpp: OcppSettings | None = None
    desk: DeskSettings = DeskSettings()

    @property
    def value_slot(self) -> int:
        """The slot whose SAM has the keys of stored-value cards."""
        if "sam_slot" in self.cards.mifare.model_fields_set:
            return self.cards.mifare.sam_slot
        return self._purse_slots[0]

    @property
    def required_slots(self) -> set[int]:
        """The SAM slots without which the accepted cards cannot pay."""
        accepts = self.cards.accepts
        takes_purses = accepts(Scheme.GREY_LOCK) or accepts(Scheme.PREPAY)
        slots = set(self._purse_slots if takes_purses else ())
        return slots | {self.value_slot} if accepts(Scheme.STORED_VALUE) else slots

    @property
    def _purse_slots(self) -> tuple[int, ...]:
        return self.pile.sam_slots or (self.cards.purse.sam_slot,)

    @model_validator(mode="before")
    @classmethod
    def _fill_sections(cls, values: Any) -> Any:
        """An absent section is an empty one, so that its paths resolve and its gaps are named."""
        required = (name for name, field in cls.model_fields.items() if field.is_required())
        filled = {**{name: {} for name in required}, **values}
        ledger = filled["ledger"]
        if isinstance(ledger, dict) and str(ledger.get("url")).startswith("postgresql"):
            if "fleet" in values:
                raise ValueError("[fleet] is for a pile, whose ledger.url is sqlite:///ledger.db")
            filled["reader"] = filled["reader"] or {"port": "none"}  # a fleet's centre has none
        return filled


def parse_settings(values: Mapping[str, Any], folder: Path) -> Settings:
    """Check settings. Relative paths in them are relative to `folder`."""
    try:
        return Settings.model_validate(_folded(values, depth=3), context={"folder": folder})
    except ValidationError as error:
        raise UsageError(_explain(first(error.errors()))) from None


def load_settings(path: Path) -> Settings:
    values = read_toml(path)
    try:
        return parse_settings(values, path.absolute().parent)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def _folded(table: Mapping[str, Any], depth: int) -> dict[str, Any]:
    """Keys may be written in any letter case."""
    folded = {}
    for name, value in table.items():
        key = name.strip().lower()
        if key in folded:
            raise UsageError(f"{key!r} is set twice, in different letter case; remove one")
        folded[key] = _folded(value, depth - 1) if depth and isinstance(value, Mapping) else value
    return folded


def _explain(problem: Problem) -> str:
    place = problem["loc"]
    # [reader] takes any key, for its driver, so a misspelt port shows only as a missing one.
    if place == ("reader", "port") and problem["type"] == "missing":
        others = problem["input"].keys() - names_at(Settings, ["reader"])
        if typo := nearest("port", others):
            return _unknown(("reader", typo))
    if problem["type"] == "extra_forbidden":
        return _unknown(place)
    if problem["type"] == "model_type":
        return f"{dotted(place)} must be a section, written [{dotted(place)}]"
    return explain(problem)


def _unknown(place: tuple[str, ...]) -> str:
    *section, key = place
    homes = [f"[{dotted(each)}]" for each in _sections() if key in names_at(Settings, each)]
    if meant := nearest(key, names_at(Settings, section)):
        cure = f"did you mean {meant}?"
    elif homes:
        cure = f"it belongs under {', '.join(homes)}"
    else:
        cure = f"remove it, or use one of {', '.join(names_at(Settings, section))}"
    return f"{dotted(place)} is not a setting; {cure}"


def _sections(place: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for name in names_at(Settings, place):
        if names_at(Settings, inner := (*place, name)):
            yield inner
            yield from _sections(inner)
