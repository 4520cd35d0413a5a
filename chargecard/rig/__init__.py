"""Scenarios, conformance checks and seeded fault runs."""
