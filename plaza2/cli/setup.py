"""`plaza2 init`, `doctor` and `completion`."""

import os
from typing import TYPE_CHECKING

import click

from plaza2.cli.config import FILE_NAME, FORMAT_VERSION
from plaza2.cli.options import SECONDS, database_options, gateway_options, json_option, stream_option
from plaza2.cli.output import print_json, printable
from plaza2.errors import InputError

if TYPE_CHECKING:
    from plaza2.cgate.gateway import Gateway

PRESETS = {
    "backoffice": ("trade", "refdata", "pos", "part", "clr", "fee", "vm"),
    "marketdata": ("refdata", "aggr20", "deals", "common"),
}

_TEMPLATE = """\
# Settings for plaza2. A flag, or a PLAZA2_* variable of the same name, overrides a line of this file.
format = {version}

# The streams that `plaza2 sync` mirrors. To choose tables, write "trade:orders_log,user_deal".
stream = [{streams}]

# Or "postgresql://USER@HOST/DATABASE", with the password in PGPASSWORD or ~/.pgpass.
db = "sqlite:///plaza2.db"
# db_schema = "spectra"

# The CGate library, if it is not where the vendor installs it; "sim" is the simulator.
# Write a Windows path in single quotes.
# lib = '/opt/moex/cgate/lib/libcgate.so'

# The router, and any reserve ones.
# connect = ["p2tcp://127.0.0.1:4001"]

# The program key stays out of this file: set PLAZA2_KEY, or name a file that holds it.
# key_file = '/etc/plaza2/key'

# More tables whose cleared rows are kept. Own orders and deals are kept by default.
# archive = ["clr_money_clearing"]

# Prometheus metrics and /health, on 127.0.0.1.
# metrics = "9464"
# log_format = "json"

# Orders typed in the shell.
# order_rate = 30
# max_qty = 100
# allowed_client = ["A01", "007"]
# journal = 'orders.journal'
"""


@click.command()
@click.option("--preset", type=click.Choice(list(PRESETS)), default="backoffice", show_default=True)
@json_option
def init(preset: str, as_json: bool) -> None:
    """Write a commented plaza2.toml here."""
    text = _TEMPLATE.format(
        version=FORMAT_VERSION, streams=", ".join(f'"{name}"' for name in PRESETS[preset])
    )
    try:
        with open(FILE_NAME, "x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{FILE_NAME} exists already. Move it away to start again.") from None
    if as_json:
        print_json({"path": os.path.abspath(FILE_NAME)})
    else:
        click.echo(f"Wrote {FILE_NAME}. Edit it, then run `plaza2 doctor`.")


@click.command()
@stream_option
@database_options
@click.option("--timeout", type=SECONDS, metavar="S", default=10.0, show_default=True, help="For each step.")
@gateway_options
@json_option
def doctor(
    gateway: "Gateway",
    streams: tuple[str, ...],
    db: str,
    db_schema: str | None,
    timeout: float,
    as_json: bool,
) -> None:
    """Check the library, the router, the streams and the database. It sends no command."""
    import platform
    from dataclasses import asdict
    from importlib.metadata import version

    from plaza2.cli.checkup import examine
    from plaza2.replication.stream import parse_streams
    from plaza2.storage.database import Database

    database, findings = Database(db, db_schema), []
    colours = {"ok": "green", "warning": "yellow", "failed": "red"}
    for finding in examine(gateway, parse_streams(streams or ["refdata", "trade"]), database, timeout):
        findings.append(finding)
        if not as_json:
            status = click.style(f"{finding.status:8}", fg=colours.get(finding.status))
            remedy = f"\n{'':9}{finding.remedy}" if finding.remedy else ""
            click.echo(f"{status} {finding.check}: {printable(finding.detail)}{remedy}")
    healthy = all(finding.status != "failed" for finding in findings)
    if as_json:
        private = {os.path.expanduser("~") + os.sep: "~" + os.sep, **database.private_words}
        checks = [
            {key: _without(text, private) for key, text in asdict(finding).items()} for finding in findings
        ]
        system = {
            "plaza2": version("plaza2"),
            "python": platform.python_version(),
            "system": platform.platform(),
        }
        print_json({"ok": healthy, **system, "checks": checks})
    click.get_current_context().exit(0 if healthy else 1)


def _without(text: str, private: dict[str, str]) -> str:
    for word, stand_in in private.items():
        text = text.replace(word, stand_in) if len(word) > 2 else text
    return text


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print a script for Tab completion. For bash: eval "$(plaza2 completion bash)"."""
    from click.shell_completion import shell_complete

    shell_complete(context.find_root().command, {}, "plaza2", "_PLAZA2_COMPLETE", f"{shell}_source")
