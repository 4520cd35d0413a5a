"""`chargecard rig run`."""

import logging
import shlex
import shutil
import sys
from typing import Annotated

import typer

from chargecard.cli.common import AsJson, print_json
from chargecard.cli.reader_options import TraceOption
from chargecard.cli.rig.report import JunitFile, check_junit, report
from chargecard.errors import UsageError


def run(
    names: Annotated[
        list[str] | None,
        typer.Argument(help="Files, folders, or names of shipped scenarios.", metavar="FILE..."),
    ] = None,
    every: Annotated[bool, typer.Option("--all", help="Run all the shipped scenarios.")] = False,
    listing: Annotated[bool, typer.Option("--list", help="Name the shipped scenarios.")] = False,
    show: Annotated[bool, typer.Option("--show", help="Print the scenarios; run none.")] = False,
    driver: Annotated[
        str | None, typer.Option(help="dcp (default), zlg600a, zsn603, sam8 or pcsc.", metavar="D")
    ] = None,
    control: Annotated[
        int | None,
        typer.Option(
            help="Test your own host, through this control port of a running `chargecard sim`.",
            min=1,
            max=65535,
            metavar="PORT",
        ),
    ] = None,
    hook: Annotated[
        str | None,
        typer.Option(help="With --control: does plug, meter, stop, unplug.", metavar="COMMAND"),
    ] = None,
    junit: JunitFile = None,
    as_json: AsJson = False,
    trace: TraceOption = False,
) -> None:
    """Run scenarios against the built-in service, or against your own host."""
    if not (names or every or listing):
        raise UsageError("rig run: name scenario files, or give --all or --list")
    if control and driver:
        raise UsageError("--driver: with --control the running emulator decides; leave it out")
    if control and trace:
        raise UsageError("--trace: with --control the frames are your own host's; trace them there")
    if hook is not None and not control:
        raise UsageError("--hook is for your own host; give --control PORT too")
    command = [] if hook is None else _hook_command(hook)
    check_junit(junit)

    from chargecard.rig import runner, scenario
    from chargecard.sim.registry import check_driver

    family = driver or "dcp"
    check_driver(family)
    asked = [path for name in names or () for path in scenario.find(name)]
    shipped = map(scenario.shipped_path, scenario.shipped() if every or not asked else ())
    paths = list(dict.fromkeys([*asked, *shipped]))
    scenarios = [scenario.load(path, family) for path in paths]
    if show:
        from billing.textfiles import open_text

        for path in paths:
            with open_text(path, path.stat().st_size) as file:
                print(file.read(), end="")
    elif listing:
        _list({each.name: each.title for each in scenarios}, as_json)
    elif control:
        results = (runner.run_on_host(each, control, command) for each in scenarios)
        report("chargecard.rig.host", results, junit, as_json)
    else:
        # The service's warnings about the injected faults would only bury the report.
        logging.getLogger("chargecard").addHandler(logging.NullHandler())
        frames = sys.stderr if trace else None
        results = (runner.run_on_service(each, family, frames) for each in scenarios)
        report(f"chargecard.rig.{family}", results, junit, as_json)


def _hook_command(hook: str) -> list[str]:
    try:
        command = shlex.split(hook)
    except ValueError:
        raise UsageError("--hook: a quote is not closed; close it") from None
    if not command or not shutil.which(command[0]):
        raise UsageError("--hook: there is no such executable; give its path, as in ./hook.sh")
    return command


def _list(titles: dict[str, str], as_json: bool) -> None:
    from chargecard.cli.display import format_table

    if as_json:
        print_json({"scenarios": [{"name": name, "title": text} for name, text in titles.items()]})
    else:
        print(format_table(titles.items(), "<<"))
