"""The checks of `plaza2 doctor`. None sends a command, and none leaves anything in the database."""

import os
import platform
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import asdict, dataclass
from importlib.metadata import version as installed_version
from pathlib import Path

from plaza2 import formats, native
from plaza2.cgate import (
    CGateError,
    Connection,
    Environment,
    Library,
    Listener,
    State,
    UnsupportedError,
    Url,
    events,
    refusals,
)
from plaza2.cgate.first_contact import WRONG_KEY, NoAnswer, connect_once
from plaza2.cgate.gateway import Gateway
from plaza2.cgate.selfcheck import layout_differences, value_differences
from plaza2.errors import InputError, Plaza2Error
from plaza2.operations.scheme_comparison import LIBRARIES, differences, likely_versions, unmet_needs
from plaza2.output.files import replacing_named
from plaza2.replication.changes import Row, time_in
from plaza2.replication.clock import ALLOWED_OFFSET, ClockOffset
from plaza2.replication.stream import Stream
from plaza2.scheme import catalogue
from plaza2.scheme.facts import HEARTBEAT
from plaza2.scheme.ini import format_scheme
from plaza2.scheme.model import Scheme
from plaza2.storage.database import Database
from plaza2.storage.errors import WriteRefused

# How long a heartbeat is waited for. `--observe` waits longer.
HEARTBEAT_SECONDS = 2.0
REPORT_IT = "Do not go live. Send the output of `plaza2 doctor --json` to the maintainers."


@dataclass(frozen=True)
class Finding:
    """The result of one of doctor's checks.

    `check` names the step, and `status` is ok, warning, failed or skipped. `detail` says what was seen, and
    `remedy` says what to do about it, if anything.
    """

    check: str
    status: str
    detail: str
    remedy: str = ""


def examine(
    gateway: Gateway,
    streams: Sequence[str | Stream],
    database: str | Database,
    timeout: float,
    *,
    save_schemes: str | os.PathLike[str] | None = None,
) -> Iterator[Finding]:
    """Run the checks of `plaza2 doctor`, and yield a `Finding` for each step.

    It checks the library and each router of `gateway`, each of `streams`, and `database`, which may be a URL.
    `timeout` is in seconds, for each step. A fault is a finding whose status is "failed". Only a stream's
    name or a URL that cannot be read raises InputError. The folder `save_schemes` gets each stream's scheme
    as an ini file.
    """
    chosen = [Stream.parse(item) if isinstance(item, str) else item for item in streams]
    database = Database(database) if isinstance(database, str) else database
    source = None
    try:
        library = gateway.library()
    except Plaza2Error as error:
        yield _failure("library", error)
    else:
        source = library.source
        yield Finding("library", "ok", library.path or source)
        yield from _environment(gateway, library, chosen, timeout, save_schemes)
    yield _database(database, source)
    yield Finding("formats", "ok", formats.describe())
    yield Finding("core", "ok", native.describe(), native.remedy())


def passed(findings: Sequence[Finding]) -> bool:
    return all(finding.status != "failed" for finding in findings)


def shareable_report(findings: Sequence[Finding], database: Database) -> dict[str, object]:
    """The findings and the versions in use, without the home folder or the database's private names."""
    private = {os.path.expanduser("~") + os.sep: "~" + os.sep, **database.private_words}
    return {
        "ok": passed(findings),
        "plaza2": installed_version("plaza2"),
        "python": platform.python_version(),
        "system": platform.platform(),
        "checks": [{key: _without(text, private) for key, text in asdict(item).items()} for item in findings],
    }


def _without(text: str, private: dict[str, str]) -> str:
    for word, stand_in in private.items():
        text = text.replace(word, stand_in) if len(word) > 2 else text
    return text


def _environment(
    gateway: Gateway,
    library: Library,
    streams: list[Stream],
    timeout: float,
    folder: str | os.PathLike[str] | None,
) -> Iterator[Finding]:
    try:
        environment = gateway.environment()
    except Plaza2Error as error:
        yield Finding(
            "environment", "failed", str(error), "Check --cgate-ini, --cgate-log and --cgate-log-level."
        )
        return
    with environment:
        yield _version(environment)
        yield Finding(
            "environment", "ok", "opened" + ("" if gateway.key else ", with no program key (PLAZA2_KEY)")
        )
        for name, compare, call in (
            ("values", value_differences, "cg_getstr"),
            ("layouts", layout_differences, "cg_scheme_new"),
        ):
            try:
                found = compare(library)
            except InputError as error:
                yield Finding(name, "skipped", str(error))
                continue
            if found is None:
                yield Finding(name, "skipped", f"the library does not export {call}")
            else:
                yield (
                    Finding(name, "failed", "; ".join(found), REPORT_IT)
                    if found
                    else Finding(name, "ok", "the library agrees")
                )
        schemes: dict[Stream, Scheme] = {}
        for named in gateway.named_routers():
            schemes = (yield from _router(environment, named, streams, timeout)) | schemes
        if folder is not None and schemes:
            yield _saved(schemes, Path(folder))


def _version(environment: Environment) -> Finding:
    try:
        version = environment.version()
    except CGateError as error:
        return Finding("version", "warning", str(error), "Use the CGate that came with your router.")
    text = ".".join(map(str, version))
    if (6, 65) <= version[:2] <= (6, 102):
        return Finding("version", "ok", text)
    return Finding(
        "version", "warning", text, "The ABI is known for 6.65 to 6.102. Try it on a test system first."
    )


def _await(connection: Connection, condition: Callable[[], bool], timeout: float) -> None:
    deadline = time.monotonic() + timeout
    while not condition() and time.monotonic() < deadline:
        connection.process()


def _router(
    environment: Environment, named: list[Url], streams: list[Stream], timeout: float
) -> Generator[Finding, None, dict[Stream, Scheme]]:
    """Returns the schemes of the streams that open."""
    schemes: dict[Stream, Scheme] = {}
    target = named[0].target
    try:
        with connect_once(environment, named, timeout) as connection:
            if connection.state is not State.ACTIVE:
                remedy = "See its log. Check its login and network, and that its version is the library's."
                yield Finding("router", "failed", f"{target} has no link to the exchange", remedy)
                return schemes
            yield Finding("router", "ok", target)
            yield Finding("key", "ok", "accepted")
            for stream in streams:
                if (scheme := (yield from _stream(connection, stream, timeout))) is not None:
                    schemes[stream] = scheme
            yield from _schemes(environment, schemes)
            if logs := [
                scheme.name for stream, scheme in schemes.items() if catalogue.has_heartbeat(stream.name)
            ]:
                yield _clock(connection, logs[0], min(timeout, HEARTBEAT_SECONDS))
    except (NoAnswer, InputError) as error:
        yield _failure("router", error)
    except CGateError as error:
        if isinstance(error, UnsupportedError) and error.call == "cg_conn_open":
            yield Finding("key", "failed", str(error), WRONG_KEY)
        else:
            yield Finding("router", "failed", f"the connection to {target} was lost: {error}", "See its log.")
    return schemes


def _clock(connection: Connection, log: str, timeout: float) -> Finding:
    offset, online = ClockOffset(), []

    def hear(event: events.Event) -> None:
        if isinstance(event, events.Online):
            online.append(event)
        elif online and isinstance(event, events.StreamData):
            moment = time_in(Row(event.table, event.data, event.nulls), "server_time")
            if moment is not None:
                offset.hear(moment)

    with Listener(connection, Stream(log, (HEARTBEAT,)).url, hear) as listener:
        listener.open({"mode": "online"})
        # One that is off may only have been late, so the next gets its chance.
        _await(connection, lambda: offset.seconds is not None and offset.seconds <= ALLOWED_OFFSET, timeout)
    return clock_finding(offset.seconds, f"no heartbeat came in {timeout:g} s. --observe waits longer")


def clock_finding(seconds: float | None, otherwise: str) -> Finding:
    if seconds is None:
        return Finding("clock", "skipped", otherwise)
    detail = f"{abs(seconds):.3f} s {'behind' if seconds < 0 else 'ahead of'} the exchange's heartbeats"
    if abs(seconds) <= ALLOWED_OFFSET:
        return Finding("clock", "ok", detail)
    late = " If the clock is right, the stream comes that late." if seconds > 0 else ""
    return Finding(
        "clock", "warning", detail, f"Run NTP on this machine. Certification allows a second.{late}"
    )


def log_finding(path: str) -> Finding:
    """Whether the complete log can be written."""
    file = Path(path).absolute()
    if not file.is_dir() and os.access(file if file.exists() else file.parent, os.W_OK):
        return Finding("log", "ok", f"{file.name} is writable")
    return Finding(
        "log", "failed", f"{file.name} cannot be written", "Make its folder, or choose another --log-file."
    )


def _saved(schemes: Mapping[Stream, Scheme], folder: Path) -> Finding:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for stream, scheme in schemes.items():
            with replacing_named(folder / f"{stream.name}.ini") as draft:
                draft.write_text(format_scheme(scheme), "ascii")
    except (OSError, Plaza2Error) as error:
        return Finding("schemes", "failed", str(error), "Choose another folder.")
    return Finding("schemes", "ok", f"{len(schemes)} saved")


def _stream(
    connection: Connection, stream: Stream, timeout: float
) -> Generator[Finding, None, Scheme | None]:
    """Returns the server's scheme, if the stream opens."""
    heard: list[events.Event] = []
    for form in dict.fromkeys((stream, stream.on_engine(1))):
        with Listener(connection, form.url, heard.append, on_row=lambda *_: None) as listener:
            listener.open({"mode": "online"})
            _await(connection, lambda: listener.state is not State.OPENING, timeout)
            if (scheme := listener.scheme if listener.state is State.ACTIVE else None) is not None:
                break
    if scheme is None:
        remedy = "Check its name and tables, and that this login may receive it. CGate's log has the reason."
        remedy += f" {refusals.OF_A_STREAM}"
        yield Finding(stream.name, "failed", "it does not open", remedy)
        return None
    lives = [event.number for event in heard if isinstance(event, events.LifeNum)]
    alias = "" if form is stream else f" as {form.name}"
    yield Finding(stream.name, "ok", f"opens{alias}, with life number {lives[-1] if lives else 'not told'}")
    return scheme


def _schemes(environment: Environment, schemes: Mapping[Stream, Scheme]) -> Iterator[Finding]:
    versions = likely_versions(schemes)
    yield _spectra(environment, versions)
    for stream, scheme in schemes.items():
        yield _scheme(stream, scheme, versions)


def _spectra(environment: Environment, versions: list[str]) -> Finding:
    if versions == list(catalogue.VERSIONS):
        status, detail = "skipped", "not known, since the chosen streams do not tell the versions apart"
    else:
        status, detail = "ok", f"the server looks like SPECTRA {' or '.join(versions)}"
    # The check of the library's version has reported a failure of this call.
    with suppress(CGateError):
        if len(versions) > 1 and (hint := LIBRARIES.get(environment.version()[:2])) in versions:
            detail += f"; the library is that of {hint}"
    return Finding("spectra", status, detail)


def _scheme(stream: Stream, scheme: Scheme, versions: list[str]) -> Finding:
    name = f"{stream.name} scheme"
    if not catalogue.is_known(stream.name):
        return Finding(name, "skipped", "the stream is not in the catalogue")
    found, unmet = differences(stream, scheme, versions), list(unmet_needs(stream, scheme))
    if found.changed or unmet:
        remedy = "Sync follows the server. Check queries that use these."
        if unmet:
            remedy += " For the parts that cannot read it, send `plaza2 doctor --json` to the maintainers."
        detail = "; ".join([*found.changed, *found.new, *unmet])
        return Finding(name, "warning", f"unlike SPECTRA {found.spectra}: {detail}", remedy)
    additions = f", with additions that sync follows: {'; '.join(found.new)}" if found.new else ""
    return Finding(name, "ok", f"as in SPECTRA {' or '.join(versions)}{additions}")


def _failure(name: str, error: Plaza2Error) -> Finding:
    """An error's message is its cause, and then the remedy."""
    cause, _, remedy = str(error).partition(". ")
    return Finding(name, "failed", cause, remedy)


def _database(database: Database, source: str | None) -> Finding:
    if database.is_missing():
        return _new_file(database)
    try:
        with (
            database.explaining("use"),
            closing(database.connect(patient=True)) as backend,
            backend.connection.begin() as trial,
        ):
            filled = backend.own_tables.exists(backend.connection)
            if filled:
                backend.own_tables.check(backend.connection, source)
                backend.run(f"UPDATE {backend.sql_name('plaza2_streams')} SET phase = phase WHERE 1 = 0")
            backend.lock_setup()
            backend.run(f"CREATE TABLE {backend.sql_name('plaza2_trial')} (x INTEGER)")
            backend.run("CREATE TEMPORARY TABLE plaza2_trial_temporary (x INTEGER)")
            trial.rollback()
    except WriteRefused as error:
        return _failure("database", error)
    except Plaza2Error as error:
        remedy = "Check --db. The user must be able to connect, and to create tables and temporary tables."
        return Finding("database", "failed", str(error), remedy)
    return Finding(
        "database", "ok", f"{database.name} is writable, and {'of our format' if filled else 'empty'}"
    )


def _new_file(database: Database) -> Finding:
    if database.path is not None and os.access(database.path.parent, os.W_OK):
        return Finding("database", "ok", f"{database.name} will be created")
    return Finding(
        "database", "failed", f"{database.name} cannot be created", "Make its folder, or choose another --db."
    )
