"""Writes the files into their folder: all of them or none, and over nothing."""

import os
import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from chargecard.errors import Failure, UsageError
from chargecard.starter.roles import KEYS


def require_room(folder: Path, names: Iterable[str]) -> None:
    nearest = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise UsageError(f"{nearest} is not a folder; name a new or an empty folder")
    if taken := [name for name in names if os.path.lexists(folder / name)]:
        raise UsageError(
            f"{folder} has {', '.join(taken)} already, and init overwrites nothing;"
            " name another folder"
        )


def write_all(folder: Path, texts: Mapping[str, str]) -> None:
    """The keys are for their owner alone. The rest holds no secret, and a service must read it."""
    try:
        with ExitStack() as undo:
            for each in reversed((folder, *folder.parents)):
                if not each.is_dir():
                    each.mkdir()
                    undo.callback(_quietly, each.rmdir)
                    each.chmod(0o755)
            drafts = {name: _draft(folder, name, text, undo) for name, text in texts.items()}
            for name, draft in drafts.items():
                (folder / name).touch(0o600, exist_ok=False)  # it fails if one has come since
                undo.callback(_quietly, (folder / name).unlink)
                draft.replace(folder / name)
            _sync(folder)
            undo.pop_all()
    except OSError as error:
        raise Failure(f"cannot write in {folder}: {error.strerror}; nothing was written") from None


def _draft(folder: Path, name: str, text: str, undo: ExitStack) -> Path:
    descriptor, draft = tempfile.mkstemp(dir=folder, prefix=f".{name}-")  # mode 0600
    undo.callback(_quietly, Path(draft).unlink)
    with os.fdopen(descriptor, "wb") as file:
        file.write(text.encode())
        file.flush()
        os.fsync(descriptor)
    if name != KEYS:
        Path(draft).chmod(0o644)
    return Path(draft)


def _sync(folder: Path) -> None:
    """Cards may be issued at once, so a power cut must not take the keys."""
    with suppress(OSError):  # Windows cannot open a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _quietly(action: Callable[[], None]) -> None:
    with suppress(OSError):
        action()
