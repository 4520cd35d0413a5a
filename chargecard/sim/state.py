"""The file in which an emulator keeps its cards and SAMs across restarts."""

import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from chargecard.errors import Failure, UsageError
from chargecard.mistakes import explain, first, worded

MAX_CARDS = 1000
_NAME = r"\w[\w.-]{0,63}"
_NAME_CURE = "use 1 to 64 letters, digits, dots and dashes"
CardName = Annotated[str, Field(pattern=worded(f"^{_NAME}$", _NAME_CURE))]
_CardNames = Annotated[str, Field(pattern=worded(rf"^{_NAME}(\+{_NAME})*$", _NAME_CURE))]
_MAX_BYTES = 16_000_000
_CURE = "mend it, or name a new file"


class State(BaseModel):
    model_config = ConfigDict(extra="forbid")

    format: Literal[1]
    present: _CardNames | None = None
    cards: dict[CardName, dict[str, Any]] = Field(max_length=MAX_CARDS)
    sams: dict[Annotated[int, Field(ge=1, le=8)], dict[str, Any]]


def first_problem(error: ValidationError, model: object = None) -> str:
    """Where and what, without the value, which may be a key."""
    problem = first(error.errors())
    return explain(problem, model, place=problem["loc"] or ["the top level"])


def load(path: Path) -> State | None:
    """None if there is no such file yet."""
    if path.exists() and not path.is_file():
        raise UsageError(f"{path}: this is not a file; name a file for the state")
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except FileNotFoundError:
        if not path.parent.is_dir():
            raise UsageError(f"{path}: its folder does not exist; create that first") from None
        return None
    except OSError as error:
        raise UsageError(f"{path}: cannot read it ({error.strerror}); check the path") from None
    if len(data) > _MAX_BYTES:
        raise UsageError(f"{path}: over {_MAX_BYTES // 10**6} MB is no state file; name another")
    try:
        return State.model_validate(json.loads(data))
    except ValidationError as error:
        problem = first_problem(error, State)
    except json.JSONDecodeError as error:
        problem = f"line {error.lineno}: it is not JSON"
    except (ValueError, RecursionError):
        problem = "it is not JSON in UTF-8"
    raise UsageError(f"{path}: not an emulator's state file ({problem}); {_CURE}")


def save(path: Path, state: Mapping[str, Any]) -> None:
    """The file is wholly old or wholly new. Only its owner can read it, as it holds keys."""
    target = path.resolve()
    try:
        descriptor, name = tempfile.mkstemp(dir=target.parent, prefix=f".{target.name}.")
        try:
            with os.fdopen(descriptor, "w", encoding="utf-8") as file:
                file.write(json.dumps({"format": 1, **state}, indent=1))
                file.flush()
                os.fsync(descriptor)
            Path(name).replace(target)
        finally:
            Path(name).unlink(missing_ok=True)
    except OSError as error:
        raise Failure(f"{path}: cannot write it ({error.strerror}); check the folder") from None
