"""What came of a scenario or a clause, and the JUnit form of it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from xml.etree import ElementTree


class Verdict(StrEnum):
    PASSED = "passed"
    FAILED = "failed"
    SKIPPED = "skipped"


@dataclass(frozen=True, slots=True)
class Result:
    """`detail` says why it failed or was skipped, or what was measured."""

    name: str
    title: str
    verdict: Verdict
    detail: str = ""
    seconds: float = 0.0


def tally(results: Sequence[Result]) -> dict[str, int]:
    counts = Counter(result.verdict for result in results)
    return {verdict.value: counts[verdict] for verdict in Verdict}


def junit_xml(suite: str, results: Sequence[Result]) -> str:
    counts = tally(results)
    root = ElementTree.Element("testsuites")
    cases = ElementTree.SubElement(
        root,
        "testsuite",
        name=suite,
        tests=str(len(results)),
        failures=str(counts["failed"]),
        errors="0",
        skipped=str(counts["skipped"]),
        time=f"{sum(result.seconds for result in results):.3f}",
    )
    for result in results:
        name, time = _xml_text(result.name), f"{result.seconds:.3f}"
        case = ElementTree.SubElement(cases, "testcase", classname=suite, name=name, time=time)
        if result.verdict is not Verdict.PASSED:
            tag = "failure" if result.verdict is Verdict.FAILED else "skipped"
            note = ElementTree.SubElement(case, tag, message=_xml_text(result.detail))
            note.text = _xml_text(result.title)
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def _xml_text(text: str) -> str:
    """XML cannot hold control characters, even escaped."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)
