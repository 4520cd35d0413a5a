"""`chargecard sim`: an emulated reader, and the commands that control a running one."""

import json
import signal
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from chargecard.cli.common import AsJson, ConfigFile, print_json
from chargecard.errors import UsageError

if TYPE_CHECKING:
    from chargecard.sim.bench import Emulator

app = typer.Typer(help="Run an emulated reader, or control one that is running.")

ControlPort = Annotated[
    int,
    typer.Option(
        "--control",
        envvar="CHARGECARD_SIM_CONTROL",
        min=1,
        max=65535,
        metavar="PORT",
        help="The emulator's control port.",
    ),
]


def _option(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar)


@app.callback(invoke_without_command=True)
def run(
    context: typer.Context,
    driver: Annotated[str, _option("dcp, zlg600a, zsn603, sam8 or pcsc.", "D")] = "dcp",
    link: Annotated[Path | None, _option("Serve a pseudo-terminal, linked here.", "PATH")] = None,
    tcp: Annotated[int | None, _option("Serve this loopback port; 0 is any.", "PORT")] = None,
    serial: Annotated[str | None, _option("Serve on a real serial port.", "DEVICE")] = None,
    present: Annotated[str | None, _option("Start with this card, as purse.", "CARD")] = None,
    sams: Annotated[int, typer.Option(help="How many SAM slots to fill.", min=0, max=8)] = 1,
    t0: Annotated[bool, typer.Option("--t0", help="SAMs answer 61xx and 6Cxx.")] = False,
    pace: Annotated[bool, typer.Option("--pace", help="Be as slow as the baud rate.")] = False,
    option: Annotated[list[str] | None, _option("A habit of the reader.", "NAME=VALUE")] = None,
    state: Annotated[Path | None, _option("Keep cards and SAMs in this file.", "FILE")] = None,
    control: Annotated[int | None, _option("Serve the control API; 0 is any.", "PORT")] = None,
    as_json: AsJson = False,
) -> None:
    ways = sum(way is not None for way in (link, tcp, serial))
    if context.invoked_subcommand:
        if ways or present or option or state or control is not None or as_json:
            raise UsageError(f"sim: put the options after {context.invoked_subcommand}")
        return
    if ways != 1 or (driver == "pcsc" and (tcp is None or pace)):
        raise UsageError(
            "sim: pcsc has no serial line; give just --tcp PORT, which pcscd will dial"
            if driver == "pcsc"
            else "sim: give one of --link PATH, --tcp PORT and --serial DEVICE"
        )
    # SIGTERM now ends the command as Ctrl-C does, through the same clean-up.
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        stack.callback(signal.signal, signal.SIGTERM, earlier)
        from chargecard.clock import SystemClock
        from chargecard.sim.bench import Emulator
        from chargecard.sim.builtin import make_sam
        from chargecard.sim.control import Control

        in_slots = {slot: make_sam(slot) for slot in range(1, sams + 1)}
        emulator = Emulator(driver, options=_pairs("--option", option), sams=in_slots, t0=t0)
        controls = Control(emulator, SystemClock())
        if state:
            controls.load(state)
        if present is not None:
            controls.present(present)
        broken = threading.Event()
        # Hosts may come as soon as the link exists, and must wait until all else is ready.
        with emulator.bay.lock:
            if control is not None:
                from chargecard.sim.control_api import serve_control

                control = stack.enter_context(serve_control(controls, control))
            port = _serve(stack, emulator, link, tcp, serial, pace, broken.set)
            if state:
                controls.keep(state)
        if as_json:
            ready = json.dumps({"driver": driver, "port": port, "control": control})
        else:
            ready = f"Emulated {driver} reader on {port}"
            ready += f"; control API on 127.0.0.1:{control}" if control else ""
        print(ready, flush=True)
        broken.wait()


def _serve(
    stack: ExitStack,
    emulator: "Emulator",
    link: Path | None,
    tcp: int | None,
    serial: str | None,
    pace: bool,
    on_error: Callable[[], None],
) -> str:
    from chargecard.sim import endpoints, registry
    from chargecard.sim.server import Server

    if emulator.cable is None:
        return stack.enter_context(registry.pcsc().serve(emulator.bay, tcp or 0, emulator.options))
    endpoint: endpoints.Endpoint
    if link is not None:
        endpoint = endpoints.Pty(link)
    else:
        endpoint = endpoints.Tcp(tcp or 0) if serial is None else endpoints.Serial(serial)
    server = Server(emulator.cable, endpoint, emulator.bay, pace=pace, on_error=on_error)
    return stack.enter_context(server).port


@app.command()
def present(card: str, control: ControlPort, as_json: AsJson = False) -> None:
    """Lay a card on the reader: one that was created, or a built-in kind."""
    _show(_call(control, "present", {"card": card}), as_json, _card_line)


@app.command()
def remove(
    control: ControlPort,
    as_json: AsJson = False,
    card: Annotated[str | None, _option("Only this one of several cards.", "CARD")] = None,
) -> None:
    """Take the card off the reader."""
    answer = _call(control, "remove", {"card": card} if card else {})
    _show(answer, as_json, lambda _: f"Removed {answer['removed'] or 'nothing'}")


@app.command()
def charge(
    control: ControlPort,
    config: ConfigFile,
    card: Annotated[str, typer.Argument(help="One that was created, or a kind.")] = "purse",
    as_json: AsJson = False,
) -> None:
    """Play the driver and the controller: charge 1 kWh through the running service."""
    from chargecard.cli.ledger.browse import show
    from chargecard.cli.opening import read_settings
    from chargecard.rig import trial_charge

    def say(text: str) -> None:
        if not as_json:
            print(text, flush=True)

    session = trial_charge.charge(read_settings(config), control, card, say)
    say("")
    show(session, config, as_json=as_json)


@app.command()
def create(
    name: str,
    control: ControlPort,
    kind: Annotated[str, _option("A built-in kind; `cards` lists them.")] = "purse",
    balance: Annotated[str | None, _option("In yuan, as in 12.50.", "YUAN")] = None,
    field: Annotated[list[str] | None, _option("As expiry=2020-01-31.", "NAME=VALUE")] = None,
    as_json: AsJson = False,
) -> None:
    """Make a card, in place of any of that name."""
    fields = _pairs("--field", field)
    if "pin" in fields:
        raise UsageError("--field: a command line is no place for a PIN; use the HTTP API")
    body = {"name": name, "kind": kind, "balance": balance, "fields": fields}
    _show(_call(control, "create", body), as_json, _card_line)


@app.command()
def cards(control: ControlPort, as_json: AsJson = False) -> None:
    """List the cards with their balances, and the built-in kinds."""
    answer = _call(control, "cards")
    lines = [*map(_card_line, answer["cards"]), f"Built-in kinds: {', '.join(answer['kinds'])}"]
    _show(answer, as_json, lambda _: "\n".join(lines))


@app.command()
def fault(
    kind: Annotated[str, typer.Argument(help="As reply_lost. An unknown one lists them all.")],
    control: ControlPort,
    apdu: Annotated[str | None, _option("Match APDUs that begin so, as E07E.", "HEX")] = None,
    operation: Annotated[str | None, _option("Match activate, read, write and so on.")] = None,
    target: Annotated[str | None, _option("Match commands to the card, or the sam.")] = None,
    exchange: Annotated[int, _option("Match from this exchange on; 1 is the next.")] = 1,
    nth: Annotated[int, _option("Strike the nth command that matches.")] = 1,
    times: Annotated[int, _option("Strike this many in a row.")] = 1,
    at_byte: Annotated[int | None, _option("Where in the frame or block.")] = None,
    delay_ms: Annotated[int | None, _option("How late, or for how long.")] = None,
    card: Annotated[str | None, _option("The card that a swap leaves.")] = None,
    as_json: AsJson = False,
) -> None:
    """Inject a fault at the next or nth matching command."""
    body = {"kind": kind, "apdu": apdu, "operation": operation, "target": target, "card": card}
    numbers = {"exchange": exchange, "nth": nth, "times": times}
    answer = _call(control, "fault", {**body, **numbers, "at_byte": at_byte, "delay_ms": delay_ms})
    _show(answer, as_json, lambda _: f"Waiting to strike: {', '.join(answer['pending'])}")


@app.command()
def report(control: ControlPort, as_json: AsJson = False) -> None:
    """Judge the host. The exit status is 1 if it did anything wrong."""
    answer = _call(control, "report")
    fired = ", ".join(f"{kind} ({count})" for kind, count in answer["fired"].items())
    lines = [
        f"Exchanges: {answer['exchanges']}",
        f"Faults fired: {fired or 'none'}",
        f"Faults waiting: {', '.join(answer['pending']) or 'none'}",
        f"Offences: {sum(answer['offences'].values()) or 'none'}",
        *("  {offence} at exchange {exchange}: {detail}".format(**f) for f in answer["findings"]),
    ]
    _show(answer, as_json, lambda _: "\n".join(lines))
    if not answer["ok"]:
        raise typer.Exit(1)


def _add_order(name: str, text: str, done: str) -> None:
    @app.command(name, help=text)
    def order(control: ControlPort, as_json: AsJson = False) -> None:
        _show(_call(control, name, {}), as_json, lambda _: done)


_add_order("restart", "Cut the reader's power for a moment.", "Restarted")
_add_order("unplug", "Pull the reader's cable.", "Unplugged")
_add_order("plug", "Plug the reader in again.", "Plugged in")
_add_order("clear", "Forget faults and findings, but not cards.", "Cleared")


def _pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts or []]
    if not all(name and equals for name, equals, _ in pairs):
        raise UsageError(f"{flag}: write NAME=VALUE")
    return {name.strip().replace("-", "_"): value.strip() for name, _, value in pairs}


def _call(port: int, route: str, body: object = None) -> Any:
    from chargecard.sim.control_client import call

    return call(port, route, body)


def _show(answer: Any, as_json: bool, text: Callable[[Any], str]) -> None:
    if as_json:
        print_json(answer)
    else:
        print(text(answer))


def _card_line(card: dict[str, Any]) -> str:
    notes = [
        f"{card['type']} {card['uid']}",
        card["balance"] and f"{card['balance']} yuan",
        card["locked"] and "locked",
        card["present"] and "on the reader",
    ]
    return f"{card['name']}: {', '.join(filter(None, notes))}"
