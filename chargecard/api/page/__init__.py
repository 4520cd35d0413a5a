"""The diagnostic page: its static files, and the one route that feeds it."""
