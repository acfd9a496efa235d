"""`plaza2 password`."""

from dataclasses import replace

import click

from plaza2.cli.command_sender import (
    CommandSender,
    password_scheme_option,
    sender_options,
)
from plaza2.cli.options import ask_secret


def change_password(sender: CommandSender) -> None:
    old = ask_secret("PLAZA2_OLD_PASSWORD", "Present password")
    new = ask_secret("PLAZA2_NEW_PASSWORD", "New password", twice=True)
    click.echo(
        "Once it has changed, put the new password in the router's ini file before its next start.", err=True
    )
    replace(sender, yes=True).send([sender.drafts().send("ChangePassword", old_pwd=old, new_pwd=new)])


@click.command()
@password_scheme_option
@sender_options
def password(sender: CommandSender) -> None:
    """Change the login's password. It asks for both, or reads PLAZA2_OLD_PASSWORD and PLAZA2_NEW_PASSWORD."""
    change_password(sender)
