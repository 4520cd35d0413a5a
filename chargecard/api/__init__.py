"""The HTTP API, its Python client and the diagnostic page."""
