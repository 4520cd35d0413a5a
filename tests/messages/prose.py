"""Finds the English that a clerk, or a reader of the doctor's report on the settings, can meet."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
# In these, every string that reads like words.
WHOLE = """
    billing/{card_ids,dates,money,spelling,tariff,textfiles,times}.py billing/books/closing.py
    billing/ledger/{database,endings}.py chargecard/{mistakes,settings}.py chargecard/issuing/*.py
    chargecard/cards/{keys,profile}.py chargecard/readers/{common,registry}.py
    chargecard/ocpp/access.py chargecard/sim/state.py
    chargecard/cli/{card*,common,doctor,init,opening,reader_options,receipt,usage}.py
    chargecard/cli/ledger/{books,browse,close,output,reports}.py
"""
# In these, what is raised as one of those.
RAISED = {
    "billing/{export,books/reading,books/spool,fleet/link}.py": "InputError LedgerError",
    "billing/ledger/{lock,migrate,store}.py": "InputError LedgerError LedgerInUse",
    "chargecard/{api/token_file,readers/*/*}.py": "UsageError",
    "chargecard/cards/{issuer,mifare,purse}.py": "CardError CannotIssue NoRecord NotGenuine",
    "chargecard/cli/main.py": "UsageError _exit",
    "chargecard/starter/*.py": "UsageError Failure",
    "dcp_protocol/{link,serial_port}.py": "NoReply PortBusy PortError PortForbidden PortMissing",
}
_FOR_PROGRAMS = re.compile(r"typer\.[A-Z]|file_option|log\.|re\.|text$|.*\.(startswith|execute)")
_WORDS = re.compile(r"[a-z]{2}\b.* | .*\b[a-z]{2}|^[A-Z][a-z]+(/kWh)?$|^PIN: $")


# Words in those files that are no message, or belong to a command that has no --lang.
NOT_SHOWN = re.compile(
    r"SELECT .*|Row|Authorization|Basic |<Keys.*|[\w.]+: {}|the key set|card's {}|.*prices.*"
)


def without_names(template):
    return re.sub(r"\{[\w*:,]*\}", "{}", template)


def english():
    """Each text, with `{}` for its values, and its file."""
    for path in _files(WHOLE):
        yield from ((text, path) for text in _texts(ast.parse(path.read_text("utf-8"))))
    for patterns, errors in RAISED.items():
        for path in _files(patterns):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.Call) and ast.unparse(node.func) in errors.split():
                    yield from ((text, path) for text in _texts(node))


def _files(patterns):
    for pattern in patterns.split():
        start, names, end = re.fullmatch(r"([^{]*)\{?([^}]*)\}?(.*)", pattern).groups()
        for name in names.split(","):
            found = sorted(ROOT.glob(start + name + end))
            assert found, pattern
            yield from found


def _texts(node):
    match node:
        case ast.Expr(ast.Constant()) | ast.Compare():
            return
        case ast.Call(func) if _FOR_PROGRAMS.match(ast.unparse(func)):
            return
        case ast.Constant(str(text)):
            children = []
        case ast.JoinedStr(parts):
            children = [part for part in parts if isinstance(part, ast.FormattedValue)]
            text = "".join("{}" if part in children else part.value for part in parts)
        case _:
            types = (getattr(node, "annotation", None), getattr(node, "returns", None))
            text, children = "", [it for it in ast.iter_child_nodes(node) if it not in types]
    if _WORDS.search(without_names(text)):
        yield without_names(text)
    for child in children:
        yield from _texts(child)
