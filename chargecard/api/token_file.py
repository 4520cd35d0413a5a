"""The file that holds the API's token."""

import os
import re
import secrets
import tempfile
from pathlib import Path

from chargecard.errors import UsageError

_MAX_BYTES = 1024


def read_token(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(f"api.token_file: cannot read {path}: {error.strerror}") from None
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    token = raw.decode(encoding, errors="replace").strip()
    if len(raw) > _MAX_BYTES or not re.fullmatch(r"[!-~]+", token):
        raise UsageError(
            f"api.token_file: {path} must hold one word of ASCII; delete it to have a new one made"
        )
    return token


def ensure_token(path: Path) -> None:
    """Make a token file that only its owner can read, if there is none. It appears whole."""
    if path.exists():
        return
    try:
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=".token-")
        try:
            with os.fdopen(descriptor, "w") as file:
                file.write(secrets.token_urlsafe(32) + "\n")
                file.flush()
                os.fsync(file.fileno())
            Path(draft).replace(path)
        finally:
            Path(draft).unlink(missing_ok=True)  # or a full disk gains a draft at each restart
    except OSError as error:
        raise UsageError(
            f"api.token_file: cannot make {path}: {error.strerror}; choose a writable folder"
        ) from None
