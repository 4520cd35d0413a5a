"""The HTTP application: its routes, and one shape for all of its errors."""

from http import HTTPStatus
from typing import Any

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, PlainTextResponse
from fastapi.security import HTTPBearer
from starlette.exceptions import HTTPException

from billing.errors import InputError, LedgerError
from chargecard.api.counts import Counts
from chargecard.api.diagnosis import diagnosis_routes
from chargecard.api.events import Hub, event_routes
from chargecard.api.guard import Guard, problem
from chargecard.api.models import HealthAnswer, LinkAnswer, Problem
from chargecard.api.page.files import file_routes, static_files
from chargecard.api.page.overview import overview_routes
from chargecard.api.routes import connector_routes, pile_routes, session_routes
from chargecard.api.shortcut import Shortcut
from chargecard.mistakes import explain, first
from chargecard.service.host import Host
from chargecard.service.refusals import RequestRefused

OPEN_PATHS = frozenset({"/v1/health", "/openapi.json"})

_NOT_JSON = 'the body is not JSON; send one object in UTF-8, such as {"meter_wh": 1200}'
_ROUTING = {
    404: "there is no such route; /openapi.json lists them",
    405: "this route does not take that method; the header Allow names one that it does",
}
_PROBLEMS: dict[int | str, dict[str, Any]] = {
    status: {"model": Problem} for status in (400, 401, 404, 409, 413, 422, 429, 503)
}


def create_app(host: Host, token: str, *, demo: APIRouter | None = None) -> FastAPI:
    """`app.state.hub.close()` ends the requests that wait for events.

    `demo` holds the routes behind the page's demo buttons, which are absent without it.
    """
    # FastAPI's documentation pages load scripts from the internet.
    app = FastAPI(title="chargecard", version="1", docs_url=None, redoc_url=None)
    app.state.hub = hub = Hub(host)
    counts = Counts(host)

    @app.get(
        "/v1/health", responses={503: {"model": HealthAnswer}}, response_model_exclude_none=True
    )
    async def health(response: Response) -> HealthAnswer:
        """200 once reader, SAM and ledger work."""
        state, link = host.health(), host.link()
        part = next(iter(state.faults), None)
        response.status_code = 503 if part else 200
        return HealthAnswer(
            code=f"{part}_fault" if part else "ok",
            message="; ".join(f"{name}: {cause}" for name, cause in state.faults.items())
            or "ready",
            faults=state.faults,
            warnings=state.warnings,
            platform=LinkAnswer(online=link.online, backlog=link.backlog) if link else None,
        )

    # Guard checks the token. The dependency only tells OpenAPI about it.
    bearer = Depends(HTTPBearer(auto_error=False))
    v1 = APIRouter(prefix="/v1", dependencies=[bearer], responses=_PROBLEMS)

    @v1.get("/metrics", response_class=PlainTextResponse, responses={401: {}})
    def prometheus_metrics() -> Response:
        from chargecard.api.metrics import Metrics

        return Response(Metrics(host, counts).text(), media_type="text/plain; version=0.0.4")

    v1.include_router(connectors := connector_routes(host))
    for routes in (session_routes, pile_routes, diagnosis_routes):
        v1.include_router(routes(host))
    v1.include_router(event_routes(host, hub))
    v1.include_router(overview_routes(host, demo=demo is not None))
    if demo is not None:
        v1.include_router(demo)
    app.include_router(v1)
    page_files = static_files(demo=demo is not None)
    app.include_router(file_routes(page_files))
    for kind in (RequestRefused, RequestValidationError, HTTPException, InputError, LedgerError):
        app.add_exception_handler(kind, _explain)
    app.add_exception_handler(Exception, _explain)
    shortcut, open_paths = Shortcut(connectors, hub, _explain), OPEN_PATHS.union(page_files)
    app.add_middleware(Guard, shortcut=shortcut, token=token, open_paths=open_paths)
    return app


async def _explain(request: Request, error: Exception) -> JSONResponse:
    match error:
        case RequestRefused():
            return problem(404 if error.not_found else 409, error.code, str(error))
        case RequestValidationError():
            return _first_mistake(request, error)
        case HTTPException(status_code=400):  # as FastAPI calls a body that is not even text
            return problem(400, "bad_request", _NOT_JSON)
        case InputError():
            return problem(422, "invalid_request", _encodable(str(error)))
        case LedgerError():
            return problem(503, "ledger_fault", str(error))
        case HTTPException():
            status = HTTPStatus(error.status_code)
            answer = problem(status.value, status.name.lower(), _ROUTING.get(status, error.detail))
            answer.headers.update(error.headers or {})
            return answer
    return problem(500, "internal_error", "the service met an unexpected error; see its log")


def _first_mistake(request: Request, error: RequestValidationError) -> JSONResponse:
    mistake = first(error.errors())
    if mistake["type"] == "json_invalid":
        return problem(400, "bad_request", _NOT_JSON)
    body = getattr(request.scope.get("route"), "body_field", None)
    place = mistake["loc"][1:] or mistake["loc"]  # it begins with body, query or path
    message = explain(mistake, body and body.field_info.annotation, place=place)
    return problem(422, "invalid_request", _encodable(message))


def _encodable(text: str) -> str:
    """JSON can carry half a surrogate pair in, but UTF-8 cannot carry it out."""
    return text.encode(errors="backslashreplace").decode()
