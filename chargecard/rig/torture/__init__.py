"""Seeded fault runs and fault sweeps of the real service, checked by an independent auditor."""
