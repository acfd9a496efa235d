"""`plaza2 send`."""

import click

from plaza2.cli.command_sender import CommandSender, password_scheme_option, sender_options
from plaza2.cli.commands.password import change_password
from plaza2.errors import InputError
from plaza2.trading.checks import find_command
from plaza2.trading.command_file import read_commands
from plaza2.trading.parsing import field_values


@click.command()
@click.argument("name", metavar="COMMAND")
@click.argument("pairs", metavar="[FIELD=VALUE]...", nargs=-1)
@click.option(
    "--csv", "path", metavar="FILE", help="Send one for each row. The pairs then apply to every row."
)
@password_scheme_option
@sender_options
def send(sender: CommandSender, name: str, pairs: tuple[str, ...], path: str | None) -> None:
    """Send any command by the exchange's names. `plaza2 scheme show COMMAND` lists its fields."""
    message, drafts = find_command(name), sender.drafts()
    if message.name == "ChangePassword":
        if pairs or path:
            raise InputError(
                "Passwords are not taken from the command line or a CSV file. Run `plaza2 password`."
            )
        change_password(sender)
        return
    common = {key.strip().lower(): value for key, _, value in (pair.partition("=") for pair in pairs)}
    if len(common) < len(pairs) or not all("=" in pair for pair in pairs):
        raise InputError("Give each field once, as FIELD=VALUE")
    if path is None:
        sender.send([drafts.send(message.name, **field_values(message, common))])
        return
    by_line = read_commands(path, message, drafts, common)
    sender.send(list(by_line.values()), lines=list(by_line))
