"""Fuzzes one parser with atheris: python -m fuzz.parsers TARGET [libFuzzer options]."""

import sys
import tempfile
from pathlib import Path

import atheris

from fuzz.seeds import SEEDS

DEFAULTS = ["-max_total_time=30", "-max_len=1024", "-timeout=20", "-seed=1"]


def main() -> None:
    name = sys.argv[1] if len(sys.argv) > 1 else ""
    if name not in SEEDS:
        sys.exit(f"name a target: {', '.join(SEEDS)}")
    with atheris.instrument_imports(include=["chargecard", "dcp_protocol"]):
        from chargecard.diagnose.decode import PROTOCOLS, decode_text
        from fuzz.targets import TARGETS

        for protocol in PROTOCOLS:  # the decoder loads each family at its first use
            decode_text("00", protocol)

    # libFuzzer ends the process itself, so this stays, with any input that failed.
    folder = Path(tempfile.mkdtemp(prefix=f"fuzz-{name}-"))
    for number, seed in enumerate(SEEDS[name]):
        (folder / f"seed-{number}").write_bytes(seed)
    options = [*DEFAULTS, f"-artifact_prefix={folder}/", *sys.argv[2:], str(folder)]
    atheris.Setup([sys.argv[0], *options], TARGETS[name])
    atheris.Fuzz()


if __name__ == "__main__":
    main()
