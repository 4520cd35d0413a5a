"""Explains captured bytes, field by field."""

from chargecard.diagnose.decode.capture import PROTOCOLS, decode_text, decode_trace
from chargecard.diagnose.decode.family import Frame

__all__ = ["PROTOCOLS", "Frame", "decode_text", "decode_trace"]
