"""Software keys, for the issuing tools and the emulator. A pile keeps its keys in the SAM."""

import codecs
import re
import tomllib
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Literal, Self, get_args

from chargecard.errors import UsageError

KeyName = Literal[
    "purchase", "load", "unlock", "tac", "authentication", "mifare_sector", "mifare_mac"
]
KEY_NAMES: tuple[KeyName, ...] = get_args(KeyName)
MAX_FILE_BYTES = 64 * 1024


class Keys:
    """An issuer's master keys, of 16 bytes each. A set need hold only those that will be used."""

    def __init__(self, keys: Mapping[KeyName, bytes], source: str = "the key set") -> None:
        for name, key in keys.items():
            if len(key) != 16:
                raise UsageError(f"{source}: the key {name} must have 16 bytes (32 hex digits)")
        self._keys = dict(keys)
        self._source = source

    def __repr__(self) -> str:
        return f"<Keys: {', '.join(self._keys)}>"

    def __contains__(self, name: KeyName) -> bool:
        return name in self._keys

    def __getitem__(self, name: KeyName) -> bytes:
        if name not in self._keys:
            raise UsageError(f'{self._source}: no {name} key; add {name} = "32 hex digits"')
        return self._keys[name]

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a TOML key file. No error quotes it, since any part of it may be a key."""
        names = f"the names are {', '.join(KEY_NAMES)}"
        keys: dict[KeyName, bytes] = {}
        for position, (written, value) in enumerate(_read_toml(path).items(), 1):
            name = next((name for name in KEY_NAMES if name == written.lower()), None)
            if name is None:
                # What is so like a name is no key, and can be shown.
                if len(written) < 20 and (close := get_close_matches(written.lower(), KEY_NAMES)):
                    raise UsageError(f"{path}: unknown key {written!r}; did you mean {close[0]}?")
                raise UsageError(f"{path}: entry {position} has an unknown name; {names}")
            if name in keys:
                raise UsageError(f"{path}: the key {name} is given twice; remove one")
            digits = re.sub(r"^0[xX]|[\s:]", "", value) if isinstance(value, str) else ""
            if not re.fullmatch(r"[0-9a-fA-F]{32}", digits):
                raise UsageError(f"{path}: write the key {name} as 32 hex digits in quotes")
            keys[name] = bytes.fromhex(digits)
        if not keys:
            raise UsageError(f'{path}: no keys; write lines of name = "32 hex digits"; {names}')
        return cls(keys, str(path))


def _read_toml(path: Path) -> dict[str, object]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise UsageError(
            f"{path}: cannot read the key file: {error.strerror}; check the path"
        ) from None
    if len(raw) > MAX_FILE_BYTES:
        raise UsageError(f"{path}: a key file has at most 64 KiB; check the path")
    # Names and keys are ASCII, so a wrong guess at the encoding garbles only comments.
    text = re.sub(r"\r\n?", "\n", raw.decode(_encoding(raw), errors="replace"))
    text = re.sub(r"[^\S\n]", " ", text)  # Pasting brings no-break and full-width spaces.
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"\(at (line \d+)", str(error))
        place = f"{path}, {line[1]}" if line else str(path)
    # Raised out here, so that the parser's error, which holds the text, is not attached.
    raise UsageError(f'{place}: not valid TOML; write each key once, as name = "32 hex digits"')


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in raw[:2]:
        return "utf-16-le" if raw[0] else "utf-16-be"
    try:
        raw.decode()
    except UnicodeDecodeError:
        return "gb18030"
    return "utf-8-sig"
