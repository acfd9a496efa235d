"""`plaza2 router login` and `logout`."""

import sys

import click

from plaza2.cgate.gateway import Gateway
from plaza2.cli.command_sender import (
    EXIT_CODES,
)
from plaza2.cli.options import SECONDS, ask_secret, gateway_options, json_option
from plaza2.cli.output import print_json, printable
from plaza2.errors import InputError
from plaza2.trading.router import LoginRefused, router_login, router_logout

timeout_option = click.option(
    "--timeout",
    type=SECONDS,
    metavar="S",
    default=30.0,
    show_default=True,
    help="How long to wait for the router.",
)


@click.group()
def router() -> None:
    """Log the router in to the exchange, or out."""


@router.command()
@click.argument("name", metavar="LOGIN")
@timeout_option
@gateway_options
@json_option
def login(gateway: Gateway, name: str, timeout: float, as_json: bool) -> None:
    """Log in as LOGIN. It asks for the password, or reads PLAZA2_PASSWORD."""
    try:
        current = router_login(gateway, name, ask_secret("PLAZA2_PASSWORD", "Password"), timeout)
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
def logout(gateway: Gateway, timeout: float, as_json: bool) -> None:
    """Log out. Every program on this router loses the exchange."""
    router_logout(gateway, timeout)
    if as_json:
        print_json({"login": None})
    else:
        click.echo("The router is logged out.")
