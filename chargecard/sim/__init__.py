"""Emulated readers, virtual cards and SAMs, and their faults."""
