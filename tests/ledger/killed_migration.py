"""Upgrade copies of a ledger, each in a process that is killed one SQL statement later.

Arguments: a folder of migrations whose last revision is `test`, and the ledger.
Prints the name of each copy whose process was killed.
"""

import os
import shutil
import signal
import sys
from itertools import count
from pathlib import Path

import alembic.command  # noqa: F401  (imported once, before the forks)
from sqlalchemy import Engine, event

from billing.ledger import migrate
from billing.ledger.store import Ledger


def upgrade_until(path, last):
    statements = count(1)

    def step(*_):
        if next(statements) == last:
            os.kill(os.getpid(), signal.SIGKILL)

    event.listen(Engine, "after_cursor_execute", step)
    event.listen(Engine, "commit", step)
    Ledger.open(f"sqlite:///{path}", "P0001")
    step()  # after the COMMIT
    os._exit(0)


if __name__ == "__main__":
    scripts, ledger = map(Path, sys.argv[1:])
    migrate.scripts_folder = lambda: scripts
    migrate.REVISIONS = (*migrate.REVISIONS, "test")
    for last in range(1, 1000):
        copy = shutil.copy(ledger, ledger.with_name(f"killed-{last}.db"))
        if (child := os.fork()) == 0:
            upgrade_until(copy, last)
        if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            sys.exit(status)
        print(copy, flush=True)
