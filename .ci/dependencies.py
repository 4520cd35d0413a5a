"""What follows from the dependency lists: python .ci/dependencies.py lowest|tested|boards

lowest  prints a pin of each dependency at the lowest version that pyproject.toml allows
tested  prints constraints.txt, from the versions that are installed
boards  has pip download the wheels of those versions for each ARM board
"""

import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
FOR_PILES = [extra for extra in EXTRAS if extra not in ("bench", "dev")]
# What has no wheel, so that pip compiles it (librt is mypy's). docs/deploy.md says what that needs.
COMPILED = {"armv7l": {"cffi", "librt", "pyscard"}, "aarch64": {"pyscard"}}
GLIBC = range(17, 37)  # up to Debian 12's


def declared(extras: Iterable[str]) -> list[Requirement]:
    lines = [*PROJECT["dependencies"], *(line for extra in extras for line in EXTRAS[extra])]
    # An extra may name other extras of this project.
    return [Requirement(line) for line in lines if not line.startswith(PROJECT["name"])]


def lowest() -> list[str]:
    pins = set()
    for need in declared(FOR_PILES):
        bounds = [each.version for each in need.specifier if each.operator == ">="]
        if not bounds:
            sys.exit(f"pyproject.toml: give {need.name} a lower bound")
        pins.add(f"{need.name}=={bounds[0]}")
    return sorted(pins)


def installed(extras: Iterable[str], machine: str) -> dict[str, str]:
    """The version of all that the extras need on a machine.

    pip's --platform chooses wheels, but reads markers as for the computer that it runs on.
    """
    versions, seen = {}, set()
    waiting = [(need, "") for need in declared(extras)]
    while waiting:
        need, extra = waiting.pop()
        if need.marker and not need.marker.evaluate({"platform_machine": machine, "extra": extra}):
            continue
        name = canonicalize_name(need.name)
        versions[name] = metadata.version(name)
        for wanted in {"", *need.extras}:
            if (name, wanted) not in seen:
                seen.add((name, wanted))
                waiting += [(Requirement(line), wanted) for line in metadata.requires(name) or ()]
    return versions


def tested() -> list[str]:
    versions = installed(FOR_PILES, "x86_64")
    head = "# The versions that CI tests: pip install -c constraints.txt ."
    return [head, *(f"{name}=={version}" for name, version in sorted(versions.items()))]


def boards() -> list[str]:
    report = []
    for machine, compiled in COMPILED.items():
        versions = installed(EXTRAS, machine)
        tags = [f"manylinux2014_{machine}", *(f"manylinux_2_{n}_{machine}" for n in GLIBC)]
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps"]
            command += ["--only-binary=:all:", "--dest", folder]
            command += [f"--platform={tag}" for tag in tags]
            command += [f"{n}=={v}" for n, v in versions.items() if n not in compiled]
            if subprocess.run(command).returncode:
                sys.exit(f"a wheel is missing for {machine}")
        wheels = len(versions.keys() - compiled)
        report.append(f"{machine}: {wheels} wheels; to compile: {', '.join(sorted(compiled))}")
    return report


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (lowest, tested, boards)}
    if len(sys.argv) != 2 or sys.argv[1] not in jobs:
        sys.exit(__doc__)
    print("\n".join(jobs[sys.argv[1]]()))
