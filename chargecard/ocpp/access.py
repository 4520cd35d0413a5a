"""The address and the credentials. Each connection reads the files, so they can be renewed."""

import ssl
from base64 import b64encode
from dataclasses import dataclass, field
from urllib.parse import quote

from billing.errors import InputError
from billing.ledger.database import read_password
from chargecard.errors import UsageError
from chargecard.settings import OcppSettings, Settings


@dataclass(frozen=True, slots=True)
class Access:
    url: str
    tls: ssl.SSLContext | None
    headers: dict[str, str] = field(repr=False)


def read_access(settings: Settings) -> Access:
    """Raises `UsageError`, which names the setting."""
    ocpp, headers = settings.ocpp, {}
    assert ocpp is not None
    identity = ocpp.identity or settings.pile.id
    if ocpp.password_file:
        try:
            password = read_password(ocpp.password_file)
        except InputError as error:
            raise UsageError(f"ocpp.password_file: {error}") from None
        headers["Authorization"] = "Basic " + b64encode(f"{identity}:{password}".encode()).decode()
    url = f"{ocpp.url.rstrip('/')}/{quote(identity, safe='')}"
    return Access(url, _tls(ocpp) if url.lower().startswith("wss:") else None, headers)


def _tls(ocpp: OcppSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ocpp.ca_file)
    except OSError:
        message = f"ocpp.ca_file: cannot use {ocpp.ca_file}; give a readable PEM certificate"
        raise UsageError(message) from None
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if ocpp.tls_cert:
        try:
            context.load_cert_chain(ocpp.tls_cert, ocpp.tls_key, "")
        except OSError:
            raise UsageError(
                f"ocpp.tls_cert: cannot use {ocpp.tls_cert} with {ocpp.tls_key}; give a readable"
                " PEM certificate and its unencrypted key"
            ) from None
    return context
