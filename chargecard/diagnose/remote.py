"""Finds out whether the service runs, and has it examine the reader."""

import ipaddress
import ssl

import httpx
from pydantic import TypeAdapter

from billing.ledger.lock import LedgerInUse, service_lock
from chargecard.diagnose.examination import Examination
from chargecard.diagnose.findings import found
from chargecard.diagnose.pile_checks import ledger_file
from chargecard.settings import ApiSettings, Settings

_TIMEOUT = httpx.Timeout(90, connect=3)


def service_runs(settings: Settings) -> bool:
    if (ledger := ledger_file(settings)) is None:
        return False
    try:
        with service_lock(ledger, probe=True):
            return False
    except (LedgerInUse, OSError) as error:
        return isinstance(error, LedgerInUse)


def ask_service(api: ApiSettings, token: str) -> Examination:
    try:
        answer = httpx.post(
            _url(api),
            json={},
            headers={"Authorization": f"Bearer {token}"},
            timeout=_TIMEOUT,
            verify=_trust(api),
            trust_env=False,  # a proxy must not see the token
        )
        if answer.status_code == httpx.codes.UNAUTHORIZED:
            return Examination([found("service_token_wrong", path=api.token_file)])
        if answer.status_code == httpx.codes.CONFLICT:
            return Examination([found("service_busy")])
        if answer.is_success:
            result = TypeAdapter(Examination).validate_json(answer.content)
            for finding in result.findings:
                finding.view("en")  # a service of another version may say what has no words here
            return result
        detail = f"HTTP {answer.status_code}"
    except (httpx.HTTPError, OSError) as error:
        detail = str(error) or type(error).__name__
    except (ValueError, KeyError):
        detail = "the answer is not understood"
    return Examination([found("service_unreachable", listen=api.listen, detail=detail)])


def _url(api: ApiSettings) -> httpx.URL:
    host, port = api.address
    if ipaddress.ip_address(host).is_unspecified:
        host = "::1" if ":" in host else "127.0.0.1"
    scheme = "https" if api.tls_cert else "http"
    return httpx.URL(scheme=scheme, host=host, port=port, path="/v1/diagnosis")


def _trust(api: ApiSettings) -> ssl.SSLContext:
    """The service's own certificate and no other, under whatever name it was issued."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if api.tls_cert:
        context.load_verify_locations(api.tls_cert)
    return context
