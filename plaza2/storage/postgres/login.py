"""Connecting, so that a refusal has its SQLSTATE like any other error.

libpq gives psycopg no code for a refused login, so here alone the server's words decide. Words that are not
known, such as those of a third language, leave the refusal a lost connection, which is tried again.
"""

import re
from typing import Any

import psycopg

# By SQLSTATE: PostgreSQL's words in English and in Russian, and PgBouncer's.
_REFUSALS = {
    "28000": (
        r"authentication failed|не прошёл проверку подлинности|ошибка проверки подлинности",
        r"pg_hba\.conf",
        r"requires a valid client certificate|требуется годный сертификат клиента",
        r'role ".*" (does not exist|is not permitted to log in)|роль ".*" не существует|вход запрещён',
        r"no such user|no password supplied",
    ),
    "3D000": (r'database ".*" does not exist|база данных ".*" не существует', r"no such database"),
    "42501": (r'permission denied for database|доступ к базе ".*" запрещён',),
    "53300": (
        r"too many (connections|clients)|слишком много (подключений|клиентов)",
        r"remaining connection slots|оставшиеся слоты подключений",
    ),
}


def log_in(parameters: dict[str, Any]) -> psycopg.Connection[Any]:
    try:
        return psycopg.connect(**parameters)
    except psycopg.OperationalError as error:
        if attempt := error.pgconn:
            error.sqlstate = "28P01" if attempt.needs_password else refusal_state(attempt.error_message)
        # Of several hosts, `pgconn` is the last one's, and only the error's text has a line for each.
        for line in () if error.sqlstate else str(error).splitlines():
            if state := refusal_state(line.encode()):
                error.sqlstate, error.args = state, (line.removeprefix("- "),)
        raise


def refusal_state(message: bytes) -> str | None:
    """The SQLSTATE that libpq's message stands for. Of several attempts, the last with known words counts."""
    for line in reversed(message.splitlines()):
        # Before the login a server writes in its own encoding, which on a Russian Windows is not UTF-8.
        text = f"{line.decode(errors='replace')}\n{line.decode('cp1251', errors='replace')}"
        for state, patterns in _REFUSALS.items():
            if any(re.search(pattern, text) for pattern in patterns):
                return state
    return None
