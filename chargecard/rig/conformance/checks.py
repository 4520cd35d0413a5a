"""What a check is, and how a table of them is run."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import TypeVar

from chargecard.clock import Clock
from chargecard.errors import Failure
from chargecard.readers.contract import ReaderOffline
from chargecard.rig.conformance.probe import Breach, Untested
from chargecard.rig.results import Result, Verdict
from dcp_protocol.errors import PortError

_Subject = TypeVar("_Subject")
# A name, a title, and a function that raises `Breach` or `Untested`, or returns what it measured.
Check = tuple[str, str, Callable[[_Subject], str | None]]


def run_checks(
    checks: Sequence[Check[_Subject]], subject: _Subject, clock: Clock, basic: Collection[str] = ()
) -> Iterator[Result]:
    """The rest are skipped once the reader has gone, or a `basic` check has failed."""
    blocked = ""
    for name, title, check in checks:
        began_s = clock.monotonic()
        try:
            if blocked:
                raise Untested(blocked)
            verdict, detail = Verdict.PASSED, check(subject) or ""
        except Untested as reason:
            verdict, detail = Verdict.SKIPPED, str(reason)
        except (Breach, Failure, PortError) as error:
            verdict, detail = Verdict.FAILED, str(error)
            if name in basic or isinstance(error, PortError | ReaderOffline):
                blocked = f"{name} failed"
        yield Result(name, title, verdict, detail, clock.monotonic() - began_s)
