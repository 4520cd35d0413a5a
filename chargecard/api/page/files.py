"""The page's static files. They hold no data, so they are served without the token."""

from collections.abc import Awaitable, Callable
from importlib.resources import files
from pathlib import PurePath

from fastapi import APIRouter, Response

_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
# Trusted Types with no policy makes the browser refuse innerHTML and its like outright.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self';"
    " base-uri 'none'; form-action 'none'; frame-ancestors 'none';"
    " require-trusted-types-for 'script'; trusted-types 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def static_files(*, demo: bool) -> dict[str, str]:
    """Each file's name, by the path that serves it."""
    names = (file.name for file in (files(__package__) / "static").iterdir())
    return {
        "/" if name == "index.html" else f"/page/{name}": name
        for name in names
        if PurePath(name).suffix in _MEDIA_TYPES and (demo or name != "demo.js")
    }


def file_routes(names: dict[str, str]) -> APIRouter:
    router = APIRouter(include_in_schema=False)
    for path, name in names.items():
        router.add_api_route(path, _serving(name), methods=["GET", "HEAD"])
    return router


def _serving(name: str) -> Callable[[], Awaitable[Response]]:
    content = (files(__package__) / "static" / name).read_bytes()

    async def serve() -> Response:
        return Response(content, headers=_HEADERS, media_type=_MEDIA_TYPES[PurePath(name).suffix])

    return serve
