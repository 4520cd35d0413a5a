"""`chargecard demo`."""

import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from chargecard.cli.common import AsJson, print_json
from chargecard.errors import UsageError
from dcp_protocol.trace import TraceEvent


def demo(
    driver: Annotated[str, typer.Option(help="The reader family to emulate.")] = "dcp",
    frames: Annotated[bool, typer.Option("--frames", help="Show the frames too.")] = False,
    web: Annotated[
        bool, typer.Option("--web", help="Serve the diagnostic page, with buttons to tap and plug.")
    ] = False,
    http_port: Annotated[
        int | None,
        typer.Option(min=1, max=65535, help="The page's port.", show_default="any free one"),
    ] = None,
    ocpp: Annotated[
        str | None,
        typer.Option(help="Try this OCPP 1.6J platform too.", metavar="URL"),
    ] = None,
    ocpp_id: Annotated[
        str | None, typer.Option(help="The identity there.", show_default="P0001", metavar="ID")
    ] = None,
    ocpp_password_file: Annotated[
        Path | None, typer.Option(help="The file that holds its password.", metavar="FILE")
    ] = None,
    ocpp_ca_file: Annotated[
        Path | None, typer.Option(help="The certificates to trust.", metavar="FILE")
    ] = None,
    ocpp_allow_plain: Annotated[
        bool, typer.Option("--ocpp-allow-plain", help="Allow ws:// beyond loopback.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Charge a virtual card on an emulated reader, and print the receipt."""
    if web and frames:
        raise UsageError("--frames does not go with --web, whose page shows them; remove it")
    if http_port and not web:
        raise UsageError("--http-port is for the page; add --web")
    files = {"password_file": ocpp_password_file, "ca_file": ocpp_ca_file}
    given = {"url": ocpp, "identity": ocpp_id, "allow_plain": ocpp_allow_plain or None}
    given |= {name: str(path.absolute()) for name, path in files.items() if path}
    platform = {name: value for name, value in given.items() if value is not None}
    if platform and (web or ocpp is None):
        raise UsageError("the options for a platform need --ocpp URL, and do not go with --web")
    if web:
        _serve_page(driver, http_port or 0, as_json)
    else:
        _print_session(driver, frames, platform, as_json)


def _serve_page(driver: str, http_port: int, as_json: bool) -> None:
    from chargecard.rig.web_demo import serve_demo

    def announce(url: str) -> None:
        if as_json:
            print_json({"url": url})
        else:
            print(f"Open {url}\nPlug a car in, then tap a card. Ctrl-C ends the demo.")
        sys.stdout.flush()

    with tempfile.TemporaryDirectory() as folder:
        serve_demo(Path(folder), driver, http_port, announce)


def _print_session(
    driver: str, frames: bool, platform: Mapping[str, object], as_json: bool
) -> None:
    from billing.money import format_money
    from chargecard.cli.receipt import format_receipt
    from chargecard.rig.demo import ZONE, run_demo

    def show(event: TraceEvent) -> None:
        print(f"{event.direction:>12}  {event.hex()}", file=sys.stderr if as_json else sys.stdout)

    with tempfile.TemporaryDirectory() as folder:
        say = (lambda _: None) if as_json else print
        outcome = run_demo(Path(folder), driver, say, show if frames else None, platform)
    before, after = format_money(outcome.balance_before), format_money(outcome.balance_after)
    if as_json:
        view = outcome.session.view() | {"balance_before": before, "balance_after": after}
        print_json(view | ({"platform": outcome.platform} if platform else {}))
    else:
        print(f"\n{format_receipt(outcome.session, ZONE)}\n")
        print(f"The card itself read {before} before, and reads {after} now.")
