"""Fuzzing of the parsers and the API. docs/fuzzing.md says how to run it."""
