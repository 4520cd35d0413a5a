"""The diagnostic page: its static files, and the one route that feeds it.

The files in `static/` are served as they are, from memory: edit them and restart the service.

- Every phrase is in `words.js`, in both languages.
- Build elements with `el` from `dom.js`, which makes text nodes. The Content-Security-Policy
  forbids inline scripts and styles, and `innerHTML`.
- Amounts arrive as decimal strings. Do any sum in Python.
- A visible page asks once a second for what has changed, and a hidden one does not ask.

`pytest tests/page` drives the `chromium` and `chromedriver` on the PATH. Without them its browser
tests skip, or fail if CHARGECARD_REQUIRE_SERVICES=1.
"""
