"""Fuzzing of the parsers, by atheris, and of the API, by schemathesis.

Neither tool is a dependency of the project. From the repository's root, on Linux:

    python3.11 -m venv /tmp/fuzz && /tmp/fuzz/bin/pip install -e . atheris schemathesis
    /tmp/fuzz/bin/python -m fuzz.parsers sam8       # 30 s; or add -max_total_time=600
    /tmp/fuzz/bin/python -m fuzz.api

The parsers' targets are `dcp`, `zlg`, `sam8`, `apdu`, `tlv`, `atr`, `decode-frames` and
`decode-text`. One fails on any exception but the parser's own, or if it breaks its rule in
`targets`. libFuzzer prints the name under which it saved that input. A run of 30 s finds shallow
faults only. The tests run each target briefly on damaged seeds, without atheris.

`fuzz.api` runs schemathesis's default checks, and also fails on a traceback in the log or an
unhealthy service. The schema does not state the rules for a tariff or a card number, so those
routes may refuse what it allows. Long polls are cut to 1 ms, and event streams are not fuzzed.
"""
