"""`ledger sync`."""

import time
from dataclasses import asdict
from typing import Annotated

import typer

from chargecard.cli.common import AsJson, ConfigFile, print_json
from chargecard.cli.ledger.backup import ledger_file
from chargecard.cli.opening import open_ledger
from chargecard.clock import SystemClock
from chargecard.errors import Failure, UsageError

_REST_S = 0.02  # between batches, so that a running service gets the ledger

Recover = Annotated[
    bool, typer.Option("--recover", help="First rejoin the centre's copy. Stop the service for it.")
]


def sync(config: ConfigFile, recover: Recover = False, as_json: AsJson = False) -> None:
    """Push this pile's entries to the fleet, and pull its blocked cards, debts and tariff."""
    from billing.fleet import link as links
    from billing.fleet import recover as recovery
    from billing.fleet import sync as rounds
    from billing.ledger.lock import service_lock
    from chargecard.settings import load_settings

    settings = load_settings(config)
    if settings.fleet is None:
        raise UsageError(f"{config}: there is no [fleet]; add its url and password_file")
    now_ms, recovered = SystemClock().wall_ms(), None
    with links.connect(settings.fleet.url) as link, open_ledger(settings, create=True) as ledger:
        if recover:
            with service_lock(ledger_file(settings)):
                recovered = recovery.recover(ledger, link, now_ms)
        done = rounds.sync(ledger, link, now_ms, pause=lambda: time.sleep(_REST_S))
    if as_json:
        print_json(asdict(done) | {"recovered": recovered and asdict(recovered)})
    else:
        if recovered:
            print(
                f"Recovered. Entries fetched: {recovered.fetched:,}; appended again:"
                f" {recovered.appended:,}; set aside: {recovered.set_aside:,}."
            )
            print(f"The ledger as it was is in {recovered.copy}")
        print(f"Entries pushed: {done.pushed:,}. The centre has {done.synced_to:,}.")
        print("Changes pulled: " + ", ".join(f"{n:,} {feed}" for feed, n in done.pulled.items()))
        if done.closed:
            print(f"Sessions found settled: {done.closed:,}")
    if done.trouble:
        raise Failure(done.trouble)
