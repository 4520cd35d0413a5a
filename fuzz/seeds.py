"""Sound inputs for each target to start from."""

_DCP = ["02 00 02 31 11 20 03", "02 00 06 00 00 04 00 00 00 04 03"]
_CLASSIC = ["0E 01 45 08 60 01 FF FF FF FF FF FF DC 03", "06 01 00 00 F8 03"]
_ADDRESSED = ["B2 00 00 01 44 00 01 00 04 03 FF", "B3 00 00 01 00 00 00 00 4B FF"]
_SAM8 = [
    "10 02 60 03 10 04 00 89 10 03",
    "10 06",
    "02 10 03 04 00 00 07 03",
    "10 02 00 08 60 04 FF 00 00 01 00 1C 10 03 D0 00",
]
_APDUS = ["00 A4 04 00 02 3F 00", "6C 04", "61 02", "6F 00 90 00", "00 20 00 00 02 12 34", "63 C2"]
_ATRS = ["3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 00 01 00 00 00 00 6A", "05 78 80 70 02"]
_TLVS = ["6F 0B 84 02 3F 00 A5 05 9F 0C 02 01 02", "5A 81 01 00"]
_CAPTURES = [_DCP, _CLASSIC, _ADDRESSED, _SAM8, _APDUS, _ATRS]
# Code and data, with no frame round them, in the order of the decoder target's seals.
_BODIES = [
    ["32 26 FF 00 84 00 00 08", "00 00 90 00", "02 46 60 47 AD 0E 5F FF FF FF FF FF FF 04"],
    ["02 4D 00 26", "02 00 04 00 08 04 01 02 03 04", "06 46 00 84 00 00 08", "06 00 90 00"],
    ["02 47 04", "02 00 00 11 22 33", "05 42 00 84 00 00 08", "05 00 90 00"],
    ["10 02 01 00 00 00", "10 02 00 D6 6B 66 C9 12 28 04 00"],
    ["10 04 00", "10 04 01 02 02 08 00 01 02 06 20 14 04 01"],
    [*_APDUS, "FF 00 FF FF 04 00 05 30 04", "90 00"],
    _ATRS,
]


def _each(texts: list[str]) -> list[bytes]:
    return [bytes.fromhex(text) for text in texts]


def _joined(texts: list[str]) -> bytes:
    return b"".join(bytes([len(piece)]) + piece for piece in _each(texts))


def _pasted(texts: list[str]) -> bytes:
    forms = ("[12:00:01.5] Tx: {}", "收←◆{}", "-> {} ** # remark", "00000000: {}  ....")
    return "\n".join(forms[at % 4].format(text) for at, text in enumerate(texts * 2)).encode()


SEEDS = {
    "dcp": [_joined(_DCP)],
    "zlg": _each(_CLASSIC + _ADDRESSED),
    "sam8": [_joined(_SAM8)],
    "apdu": [_joined(_APDUS), _joined(_APDUS[4:])],
    "tlv": _each(_TLVS),
    "atr": _each(_ATRS),
    "decode-frames": [bytes([at]) + _joined(texts) for at, texts in enumerate(_BODIES)],
    "decode-text": [bytes([at]) + _pasted(texts) for at, texts in enumerate(_CAPTURES)],
}
