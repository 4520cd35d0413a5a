"""Checks of a real reader, card and SAM.

`clauses` holds a ZLG600A-DCP to its manual, and shares no code with the driver or the emulator.
`reliances` and `assumptions` try what no manual promises, through the driver of any family.
"""

from chargecard.rig.conformance.clauses import check_reader

__all__ = ["check_reader"]
