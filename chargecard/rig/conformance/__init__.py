"""Checks a ZLG600A-DCP against its manual. It shares no code with the driver or the emulator."""

from chargecard.rig.conformance.clauses import check_reader

__all__ = ["check_reader"]
