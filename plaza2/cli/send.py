"""`plaza2 send`, `journal`, `password` and `router`."""

import os
import sys
from dataclasses import replace
from typing import TYPE_CHECKING

import click

from plaza2.cli.options import SECONDS, gateway_options, json_option, setting
from plaza2.cli.output import print_json, print_records, printable
from plaza2.cli.sending import EXIT_CODES, Sending, journal_option, sending_options
from plaza2.cli.typed import field_values
from plaza2.errors import InputError

if TYPE_CHECKING:
    from plaza2.cgate.gateway import Gateway

MAX_FAULTS_SHOWN = 5

scheme_option = setting(
    "--password-scheme", metavar="FILE", help="The vendor's change_password_messages.ini."
)
timeout_option = click.option("--timeout", type=SECONDS, metavar="S", default=30.0, show_default=True)


@click.command()
@click.argument("name", metavar="COMMAND")
@click.argument("pairs", metavar="[FIELD=VALUE]...", nargs=-1)
@click.option(
    "--csv", "path", metavar="FILE", help="Send one for each row. The pairs then apply to every row."
)
@scheme_option
@sending_options
def send(sending: Sending, name: str, pairs: tuple[str, ...], path: str | None) -> None:
    """Send any command by the exchange's names. `plaza2 scheme show COMMAND` lists its fields."""
    from plaza2.cli.sheets import read_sheet
    from plaza2.trading.checks import find_command

    message, drafts = find_command(name), sending.drafts()
    if message.name == "ChangePassword":
        if pairs or path:
            raise InputError(
                "Passwords are not taken from the command line or a CSV file. Run `plaza2 password`."
            )
        _change_password(sending)
        return
    common = {key.strip().lower(): value for key, _, value in (pair.partition("=") for pair in pairs)}
    if len(common) < len(pairs) or not all("=" in pair for pair in pairs):
        raise InputError("Give each field once, as FIELD=VALUE")
    if path is None:
        sending.send([drafts.send(message.name, **field_values(message, common))])
        return
    rows, commands, faults = read_sheet(path, message.by_name), [], []
    for line, cells in rows:
        try:
            commands.append(drafts.send(message.name, **field_values(message, common | cells)))
        except InputError as error:
            faults.append(f"line {line}: {error}.")
            if len(faults) == MAX_FAULTS_SHOWN:
                break
    if faults:
        raise InputError(f"Nothing was sent. {path}, {' '.join(faults)}")
    sending.send(commands, lines=[line for line, _ in rows])


@click.command()
@journal_option
@click.option(
    "--settle", "entries", metavar="ID", multiple=True, help="Record that you have checked this entry."
)
@json_option
def journal(journal: str | None, entries: tuple[str, ...], as_json: bool) -> None:
    """List the journal's commands whose outcome is not known."""
    from plaza2.trading.journal import settle, unsettled

    if journal is None:
        raise InputError("Give --journal FILE")
    if unknown := set(entries) - {entry.id for entry in unsettled(journal)}:
        raise InputError(f"{journal} has no unsettled entry {unknown.pop()}")
    for entry_id in entries:
        settle(journal, entry_id, "by hand")
    rows = [
        {"id": entry.id, "time": entry.time, "command": entry.command.name, "ext_id": entry.command.ext_id}
        | ({"fields": entry.command.fields} if as_json else {})
        for entry in unsettled(journal)
    ]
    if as_json:
        print_json(rows)
    else:
        print_records(rows, "Every command in the journal is settled.")


def _secret(variable: str, prompt: str, *, twice: bool = False) -> str:
    if value := os.environ.get(variable):
        return value
    if sys.stdin is None or not sys.stdin.isatty():
        raise InputError(f"There is no terminal to ask on. Set {variable}.")
    return str(click.prompt(prompt, hide_input=True, confirmation_prompt=twice, err=True))


def _change_password(sending: Sending) -> None:
    old = _secret("PLAZA2_OLD_PASSWORD", "Present password")
    new = _secret("PLAZA2_NEW_PASSWORD", "New password", twice=True)
    click.echo(
        "Once it has changed, put the new password in the router's ini file before its next start.", err=True
    )
    replace(sending, yes=True).send([sending.drafts().send("ChangePassword", old_pwd=old, new_pwd=new)])


@click.command()
@scheme_option
@sending_options
def password(sending: Sending) -> None:
    """Change the login's password. It asks for both, or reads PLAZA2_OLD_PASSWORD and PLAZA2_NEW_PASSWORD."""
    _change_password(sending)


@click.group()
def router() -> None:
    """Log the router in to the exchange, or out."""


@router.command()
@click.argument("name", metavar="LOGIN")
@timeout_option
@gateway_options
@json_option
def login(gateway: "Gateway", name: str, timeout: float, as_json: bool) -> None:
    """Log in. It asks for the password, or reads PLAZA2_PASSWORD."""
    from plaza2.trading.router import LoginRefused, router_login

    try:
        current = router_login(gateway, name, _secret("PLAZA2_PASSWORD", "Password"), timeout)
    except LoginRefused as error:
        click.echo(f"Error: {printable(str(error))}", err=True)
        sys.exit(EXIT_CODES["rejected"])
    # The router may report its login with a domain in front, or a suffix behind.
    if name.lower() not in current.lower():
        raise InputError(f"The router is logged in as {current} already. Run `plaza2 router logout` first.")
    if as_json:
        print_json({"login": current})
    else:
        click.echo(f"The router is logged in as {printable(current)}.")


@router.command()
@timeout_option
@gateway_options
@json_option
def logout(gateway: "Gateway", timeout: float, as_json: bool) -> None:
    """Log out. Every program on this router loses the exchange."""
    from plaza2.trading.router import router_logout

    router_logout(gateway, timeout)
    if as_json:
        print_json({"login": None})
    else:
        click.echo("The router is logged out.")
