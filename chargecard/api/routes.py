"""The controller's routes. They run in worker threads, since a commit waits for the disk."""

from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query

from billing.ledger.endings import whole_number
from billing.ledger.names import all_names
from billing.session import State
from billing.tariff import parse_tariff
from chargecard.api import models
from chargecard.mistakes import worded
from chargecard.service.host import Host
from chargecard.service.refusals import RequestRefused

MAX_PAGE = 1000
_PAGE = worded(r"^[0-9]{1,18}\.[A-Za-z0-9_.-]{1,40}$", "pass the `next` value of the previous page")


def connector_routes(host: Host) -> APIRouter:
    router = APIRouter(prefix="/connectors")
    answer = models.ConnectorAnswer.of

    @router.get("")
    def connectors() -> models.ConnectorList:
        states = host.pile.controller.connectors()
        return models.ConnectorList(connectors=[answer(state) for state in states])

    @router.get("/{n}")
    def connector(n: int) -> models.ConnectorAnswer:
        return answer(host.pile.controller.connector(n))

    @router.post("/{n}/plug")
    def plug(n: int, body: models.PlugRequest) -> models.ConnectorAnswer:
        """A car is waiting for a card."""
        target = body.target.target() if body.target else None
        return answer(host.pile.controller.plug(n, body.meter_dwh, target, body.request_id))

    @router.post("/{n}/select")
    def select(n: int) -> models.ConnectorAnswer:
        """The next tap means this connector."""
        return answer(host.pile.controller.select(n))

    @router.post("/{n}/target")
    def target(n: int, body: models.TargetRequest) -> models.ConnectorAnswer:
        """Replace the target of the running session, or of the next one. `{}` clears it."""
        return answer(host.pile.controller.set_target(n, body.target()))

    @router.post("/{n}/condition")
    def condition(n: int, body: models.ConditionRequest) -> models.ConnectorAnswer:
        """Report a fault, or that no energy flows for now. `{}` says that all is well."""
        return answer(host.pile.controller.report(n, body.condition, body.error, body.info))

    @router.post("/{n}/unlocked")
    def unlocked(n: int, body: models.UnlockedRequest) -> models.ConnectorAnswer:
        """The answer to an `unlock_requested` event."""
        return answer(host.pile.controller.unlocked(n, body.ok))

    @router.post("/{n}/meter")
    def meter(n: int, body: models.MeterRequest) -> models.MeterAnswer:
        """A reading. Deliver only while `continue` is true, and never past `limit_wh`."""
        return models.MeterAnswer.of(host.pile.controller.meter(n, body.meter_dwh, body.session))

    @router.post("/{n}/stop")
    def stop(n: int, body: models.StopRequest) -> models.StopAnswer:
        """Delivery has ended, at this reading."""
        session = host.pile.controller.stop(n, body.meter_dwh, body.reason, body.session)
        return models.StopAnswer.of(session)

    @router.post("/{n}/unplug")
    def unplug(n: int, body: models.UnplugRequest | None = None) -> models.ConnectorAnswer:
        """Ends any authorisation. A running session ends at this reading, or at its last."""
        body = body or models.UnplugRequest.model_validate({})
        return answer(host.pile.controller.unplug(n, body.meter_dwh, body.request_id))

    return router


def session_routes(host: Host) -> APIRouter:
    router = APIRouter(prefix="/sessions")

    @router.get("")
    def sessions(
        limit: Annotated[int, Query(ge=1, le=MAX_PAGE)] = 50,
        before: Annotated[str | None, Query(pattern=_PAGE)] = None,
        card: Annotated[str | None, Query(max_length=64)] = None,
        state: State | None = None,
    ) -> models.SessionList:
        """Newest first."""
        ledger, store = host.pile.ledger, host.pile.store
        names = None if card is None else all_names(ledger, whole_number(ledger, card))
        page = ledger.sessions(limit, before, card=names, state=state)
        views = [store.with_reading(session).view() for session in page.sessions]
        return models.SessionList.model_validate({"sessions": views, "next": page.next})

    @router.get("/{session_id}")
    def session(session_id: str) -> models.SessionAnswer:
        found = host.pile.store.get(session_id) if session_id.isalnum() else None
        if found is None:
            raise RequestRefused("no_such_session", "there is no such session", not_found=True)
        return models.SessionAnswer.model_validate(found.view())

    return router


def pile_routes(host: Host) -> APIRouter:
    router = APIRouter()

    @router.post("/pin")
    def pin(body: models.PinRequest) -> models.Received:
        """The answer to a `pin_required` event. What the card says of it comes as an event."""
        host.pile.questions.give_pin(body.request, body.pin)
        return models.Received(request=body.request)

    @router.post("/authorization")
    def authorization(body: models.AuthorizationRequest) -> models.Received:
        """The answer to an `authorization_required` event."""
        host.pile.questions.authorize(body.request, body.accept, body.limit)
        return models.Received(request=body.request)

    @router.get("/tariff")
    def tariff() -> models.TariffAnswer:
        current = host.pile.tariffs.current
        return models.TariffAnswer(digest=current.digest, tariff=current.to_dict())

    @router.put("/tariff")
    def replace_tariff(body: dict[str, Any]) -> models.TariffAnswer:
        """The tariff file's document, as JSON. Running sessions keep the tariff they began with."""
        host.pile.tariffs.replace(parse_tariff(body))
        return tariff()

    # The router's own 405 would allow only the first of the two methods above.
    others = ["DELETE", "HEAD", "OPTIONS", "PATCH", "POST", "QUERY", "TRACE"]

    @router.api_route("/tariff", methods=others, include_in_schema=False)
    def neither() -> None:
        raise HTTPException(405, headers={"Allow": "GET, PUT"})

    return router
