"""Plain tables and progress bars for reports. Users' text is never read as markup."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from chargecard.cli.language import say


def printable(value: object) -> str:
    """Text that cannot move a terminal's cursor or start a new line."""
    text = "" if value is None else str(value)
    return text if text.isprintable() else "".join(c if c.isprintable() else "?" for c in text)


def format_table(rows: Iterable[Sequence[object]], align: str) -> str:
    """Columns that are never cut short. `align` has `<` or `>` for each."""
    from rich.cells import cell_len

    cells = [[printable(value) for value in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def pad(cell: str, width: int, side: str) -> str:
        spaces = " " * (width - cell_len(cell))
        return cell + spaces if side == "<" else spaces + cell

    return "\n".join("  ".join(map(pad, row, widths, align)).rstrip() for row in cells)


@contextmanager
def progress_bar(title: str, *, show: bool = True) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error, if that is a terminal. Call the result with (done, total)."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not (show and sys.stderr.isatty()),
    ) as bar:
        task = bar.add_task(say(title), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
