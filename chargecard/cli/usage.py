"""Typer's complaints about a command line, as one line in the words of our other errors."""

import re
from typing import Any

import typer

from billing.spelling import nearest, suggest

# Typer exports only this one of the family, whether it uses Click or its own copy of it.
WrongUsage: Any = typer.BadParameter.__base__


def describe(error: Any) -> str:
    context, text = error.ctx, " ".join(error.format_message().split())
    see = f"see {context.command_path if context else 'chargecard'} --help"
    if param := getattr(error, "param", None):
        return _wrong_value(error, param, see)
    if option := getattr(error, "option_name", None):
        if "requires" in text:
            return f"{option} needs a value; {see}"
        if "does not take" in text:
            return f"{option} takes no value; {see}"
        if re.fullmatch(r"-[\d.]", option):
            return f"a number here cannot be negative; {see}"
        if option == "--lang" and hasattr(context.command, "list_commands"):
            return "put --lang after the command, as in chargecard card top-up 50 --lang zh"
        known = [name for each in context.command.params for name in each.opts] if context else []
        meant = nearest(option.lstrip("-"), (name[2:] for name in known if name.startswith("--")))
        cure = f"did you mean --{meant}?" if meant else see
        return f"there is no option {option[:40]!r}; {cure}"
    if command := re.match(r"No such command (['\"].*?['\"])", text):
        cure = suggest(command[1][1:-1], context.command.list_commands(context))
        return f"there is no command {command[1]}; {cure}"
    if extra := re.match(r"Got unexpected extra argument\S* \((.*)\)", text):
        return f"{extra[1][:40]!r} is not expected here; put text with spaces in quotes, or {see}"
    if text == "Missing command.":
        return f"the command is missing; {see}"
    return f"{text.rstrip('.')}; {see}"


def _wrong_value(error: Any, param: Any, see: str) -> str:
    is_option = param.opts[0].startswith("-")
    name = param.opts[0] if is_option else (param.metavar or param.name.upper()).strip("[].")
    if type(error).__name__ == "MissingParameter":
        return f"{name} is missing; add it, or {see}"
    # Newer Typers describe a value in one place, and older ones in another.
    kind = getattr(param, "type_descriptor", None) or param.type
    limits = param if hasattr(param, "min") else kind
    least, most = getattr(limits, "min", None), getattr(limits, "max", None)
    if choices := getattr(kind, "choices", None):
        return f"{name}: use one of {', '.join(choices)}"
    if "valid integer" in error.message:
        return f"{name}: give a whole number, such as 2"
    if least is not None and most is not None:
        return f"{name}: give a number from {least} to {most}"
    if least is not None:
        return f"{name}: it must be {least} or more"
    if re.search("valid (number|float)", error.message):
        return f"{name}: give a number, such as 12.5"
    return f"{name}: {error.message.rstrip('.')}; {see}"
