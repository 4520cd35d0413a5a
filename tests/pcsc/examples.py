"""The example APDUs of the reader's maker."""

import csv
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Example:
    section: str
    command: bytes
    response: bytes
    misprint: bool


def _load():
    with Path(__file__).with_name("examples.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert [row["direction"] for row in rows] == ["command", "response"] * (len(rows) // 2)
    return [
        Example(c["section"], bytes.fromhex(c["hex"]), bytes.fromhex(r["hex"]), c["form"] != "ok")
        for c, r in zip(rows[::2], rows[1::2], strict=True)
    ]


EXAMPLES = _load()


def section(number):
    return [e for e in EXAMPLES if e.section == number and not e.misprint]
