"""Explains captured bytes, field by field."""
