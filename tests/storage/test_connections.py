"""URLs, logins, poolers and the settings of a connection."""

import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from urllib.parse import quote, urlsplit

import psycopg
import pytest

from plaza2 import InputError
from plaza2.storage.database import Database
from plaza2.storage.errors import StorageError, WriteRefused
from plaza2.storage.failures import Cause, classify
from plaza2.storage.postgres.login import refusal_state
from tests.mirror import column, connect, eventually, query
from tests.platforms import WINDOWS, posix_only
from tests.postgres import pgbouncer

SECRET = "hunter2"


def ask(url, sql, *, writing=True):
    with closing(Database(url).connect(writing=writing)) as backend, backend.transaction():
        return backend.run(sql).scalar()


def failure_of(url, sql="SELECT 1"):
    with pytest.raises(Exception) as caught:  # noqa: PT011
        ask(url, sql)
    return classify(caught.value)


@pytest.mark.parametrize(
    "form",
    [
        "postgresql+psycopg2://postgres@127.0.0.1:{port}/{name}",
        "postgres://postgres:p%40ss/w?r#d%@127.0.0.1:{port}/{name}",
        "postgresql://postgres@127.0.0.1:1,127.0.0.1:{port}/{name}",
        "postgresql://postgres@[::1]:1,127.0.0.1:{port}/{name}?sslmode=disable",
        "postgresql://postgres@/{name}?host=127.0.0.1:1&host=127.0.0.1:{port}",
        "postgresql:///{name}?host=127.0.0.1,127.0.0.1&port=1,{port}&user=postgres",
        "postgresql://127.0.0.1:{port}/{name}?user=postgres&password=a%40b",
    ],
)
def test_a_postgresql_url_may_be_written_as_other_programs_take_it(pg_url, form):
    port, name = urlsplit(pg_url).port, urlsplit(pg_url).path[1:]
    assert ask(form.format(port=port, name=name), "SELECT current_database()") == name


@pytest.mark.parametrize(
    "form",
    ["postgresql://u@{encoded}:5/db", "postgresql://u@:5/db?host={folder}", "postgresql://u@[::1]:1/db"],
)
def test_a_socket_folder_or_an_ipv6_address_reaches_the_driver(tmp_path, form):
    if WINDOWS and "::1" not in form:
        pytest.skip("needs Unix sockets")
    failure = failure_of(form.format(folder=tmp_path, encoded=quote(str(tmp_path), safe="")))
    assert ('"::1", port 1' if "::1" in form else f"{tmp_path}/.s.PGSQL.5") in failure.text
    assert (failure.cause, failure.hopeless_at_start) == (Cause.CONNECTION, False)


def test_of_several_hosts_a_writer_takes_the_one_that_can_be_written(postgres, own_postgres):
    query(own_postgres.new_database(), "ALTER ROLE postgres SET default_transaction_read_only = on")
    url = f"postgresql://postgres@127.0.0.1:{own_postgres.port},127.0.0.1:{postgres.port}/postgres"
    assert ask(url, "SHOW port") == str(postgres.port)


@pytest.mark.parametrize(
    "url",
    [
        f"postgresql://u:{SECRET}@127.0.0.1:1,127.0.0.1:2/db",
        f"postgresql://u:a@{SECRET}@127.0.0.1:1/db",
        f"postgresql://u:a@localhost:1/{SECRET}@127.0.0.1:1/db",
        f"postgresql://u:{SECRET}/db",
        f"postgresql://127.0.0.1:1/db?password=a@{SECRET}",
        f"postgresql://u@127.0.0.1:1/db?password={SECRET}&nonsense=1",
        f"postgresql://u:{SECRET}@127.0.0.1:1,127.0.0.1:2/db?port=x",
        f"host=127.0.0.1 password={SECRET}",
        f"mysql://u:{SECRET}@127.0.0.1:1/db",
    ],
)
def test_no_message_holds_the_password(url):
    def use():
        database = Database(url)
        with database.explaining("use"):
            database.connect()

    with pytest.raises((InputError, StorageError)) as caught:
        use()
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize(
    ("written", "name"),
    [
        *((name, name) for name in ("what?.db", "a?b=c.db", "a#b.db", "100%.db", "счёт 1.db")),
        ("a%3Fb.db", "a?b.db"),
        ("a.db?timeout=5", "a.db"),
    ],
)
def test_an_sqlite_path_names_the_file_that_is_made(tmp_path, written, name):
    if WINDOWS and "?" in name:
        pytest.skip("Windows allows no ? in a file name")
    ask(f"sqlite:///{tmp_path}/{written}", "SELECT 1")
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_an_sqlite_folder_that_is_spelt_with_an_escape_is_found(tmp_path):
    (tmp_path / "a%20b").mkdir()
    assert Database(f"sqlite:///{tmp_path}/a%20b/x.db").path == tmp_path / "a%20b" / "x.db"


@pytest.mark.parametrize("change", [Path.unlink, lambda path: shutil.move(path.with_name("other"), path)])
@posix_only("a way to delete an open file")
def test_a_writer_stops_when_its_sqlite_file_is_taken_away(tmp_path, change):
    (tmp_path / "other").touch()
    database = Database(f"sqlite:///{tmp_path}/x.db")
    with closing(database.connect()) as backend:
        change(database.path)
        with pytest.raises(WriteRefused, match=r"delete x\.db-wal"), backend.transaction():
            pass
        with pytest.raises(WriteRefused):
            database.connect()


def test_a_refused_login_is_hopeless_and_a_full_server_is_not(own_postgres):
    url = own_postgres.new_database()
    query(url, "CREATE ROLE locked LOGIN PASSWORD 'right'; CREATE ROLE crowd LOGIN CONNECTION LIMIT 0")
    rules = Path(column(url, "SHOW hba_file")[0])
    rules.write_text("host all locked 127.0.0.1/32 scram-sha-256\n" + rules.read_text())
    query(url, "SELECT pg_reload_conf()")
    eventually(lambda: psycopg.pq.PGconn.connect(url.replace("postgres@", "locked@").encode()).needs_password)
    for login, remedy in (("locked:wrong", "password"), ("locked", "password"), ("nobody", "user")):
        failure = failure_of(url.replace("postgres@", f"{login}@"))
        assert failure.hopeless_at_start
        assert remedy in failure.remedy
    assert "Create the database" in failure_of(url + "x").remedy
    host = f"127.0.0.1:{own_postgres.port}"
    for hosts in (f"{host},127.0.0.1:1", f"127.0.0.1:1,{host}"):
        failure = failure_of(url.replace(f"postgres@{host}", f"nobody@{hosts}"))
        assert (failure.hopeless_at_start, "nobody" in failure.text) == (True, True)
    full = failure_of(url.replace("postgres@", "crowd@"))
    assert (full.cause, full.hopeless_at_start) == (Cause.CONNECTION, False)
    assert "limit" in full.remedy


def test_a_role_that_may_not_log_in_or_connect_is_hopeless(own_postgres):
    url = own_postgres.new_database()
    query(url, "CREATE ROLE idle NOLOGIN; CREATE ROLE outsider LOGIN")
    query(url, f"REVOKE CONNECT ON DATABASE {urlsplit(url).path[1:]} FROM PUBLIC")
    for login, remedy in (("idle", "user"), ("outsider", "Grant")):
        failure = failure_of(url.replace("postgres@", f"{login}@"))
        assert (failure.hopeless_at_start, remedy in failure.remedy) == (True, True)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1251"])
@pytest.mark.parametrize(
    ("words", "state"),
    [
        ('пользователь "a" не прошёл проверку подлинности (по паролю)', "28000"),
        ('в pg_hba.conf нет записи для компьютера "::1"', "28000"),
        ('роль "a" не существует', "28000"),
        ('для роли "a" вход запрещён', "28000"),
        ('база данных "a" не существует', "3D000"),
        ('доступ к базе "a" запрещён', "42501"),
        ('слишком много подключений для роли "a"', "53300"),
        ("система баз данных запускается", None),
    ],
)
def test_a_russian_servers_refusal_is_understood(words, state, encoding):
    message = f'connection to server at "127.0.0.1", port 5432 failed: ВАЖНО:  {words}\n'
    assert refusal_state(message.encode(encoding)) == state


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        *((state, Cause.BUSY) for state in ("53100", "55P03", "40P01", "40001", "57014")),
        *((state, Cause.CHANGED) for state in ("42P01", "42703", "3F000", "42P07", "42P10")),
        *((state, Cause.REFUSED) for state in ("23505", "23503", "42501", "P0001", "22P05", "U1234")),
        *((state, Cause.CONNECTION) for state in ("57P01", "25006", "08006")),
    ],
)
def test_the_code_decides_whatever_the_words_say(postgres, state, cause):
    url = f"postgresql://postgres@127.0.0.1:{postgres.port}/postgres"
    failure = failure_of(url, f"DO $$BEGIN RAISE 'отказ, permission denied' USING ERRCODE = '{state}'; END$$")
    assert (failure.cause, failure.text) == (cause, "отказ, permission denied")


def test_a_clash_on_our_key_is_a_change_and_one_on_a_users_index_is_a_refusal(db_url):
    query(db_url, "CREATE TABLE t (replid INTEGER PRIMARY KEY, x TEXT UNIQUE)")
    query(db_url, f"INSERT INTO t VALUES (1, '{SECRET}')")
    assert failure_of(db_url, "INSERT INTO t VALUES (1, 'b')").cause is Cause.CHANGED
    refusal = failure_of(db_url, f"INSERT INTO t VALUES (2, '{SECRET}')")
    assert refusal.cause is Cause.REFUSED
    assert SECRET not in str(refusal)
    assert classify(ValueError()) is None


def test_a_refused_value_is_not_quoted(pg_url):
    assert SECRET not in str(failure_of(pg_url, f"SELECT '{SECRET}'::int"))


def test_sqlite_is_usable_after_a_commit_that_failed(tmp_path):
    with closing(Database(f"sqlite:///{tmp_path}/x.db").connect()) as backend:
        driver: sqlite3.Connection = backend.connection.connection.driver_connection
        driver.executescript(
            "PRAGMA foreign_keys = ON; "
            "CREATE TABLE t (id INTEGER PRIMARY KEY, x REFERENCES t DEFERRABLE INITIALLY DEFERRED)"
        )
        with pytest.raises(Exception, match="FOREIGN KEY"), backend.transaction():
            backend.run("INSERT INTO t VALUES (1, 2)")
        with backend.transaction():
            assert backend.run("SELECT count(*) FROM t").scalar() == 0


@pytest.mark.parametrize("writing", [True, False])
def test_our_settings_win_over_the_databases_and_the_environments(pg_url, monkeypatch, writing):
    theirs = {"datestyle": "German", "statement_timeout": "20s", "idle_session_timeout": "20s"}
    theirs |= {"synchronous_commit": "off", "default_transaction_isolation": "serializable"}
    for name, value in theirs.items():
        query(pg_url, f"ALTER DATABASE {urlsplit(pg_url).path[1:]} SET {name} = '{value}'")
    monkeypatch.setenv("PGOPTIONS", "-c extra_float_digits=-5 -c timezone=Asia/Tokyo")
    ours = {"statement_timeout": "0", "idle_session_timeout": "0", "timezone": "UTC", "row_security": "off"}
    ours["transaction_isolation"] = "read committed" if writing else "repeatable read"
    ours |= {"synchronous_commit": "local"} if writing else {}
    assert {name: ask(pg_url, f"SHOW {name}", writing=writing) for name in ours} == ours
    assert ask(pg_url, "SELECT timestamptz '2026-01-02 03:00+03'", writing=writing).day == 2
    assert ask(pg_url, "SELECT 1 / 3::float8", writing=writing) == 1 / 3


def test_the_schema_in_use_is_kept_while_a_restore_has_dropped_it(pg_url):
    query(pg_url, "CREATE SCHEMA postgres")
    database = Database(pg_url)
    database.connect().close()
    query(pg_url, "DROP SCHEMA postgres")
    with closing(database.connect()) as backend:
        assert backend.schema == "postgres"


@pytest.mark.parametrize("mode", ["transaction", "statement"])
@pytest.mark.parametrize(("size", "round_robin"), [(1, 0), (4, 0), (2, 1), (4, 1)])
def test_a_pool_that_shares_sessions_is_refused_and_left_as_it_was(pg_url, mode, size, round_robin):
    with pgbouncer(pg_url, pool_mode=mode, default_pool_size=size, server_round_robin=round_robin) as url:
        with ThreadPoolExecutor(size) as pool:
            list(pool.map(lambda _: query(url, "SELECT pg_sleep(0.05)"), range(size)))
        with pytest.raises(WriteRefused, match="pool_mode = session"):
            Database(url).connect()
        assert column(url, "SHOW lock_timeout") == ["0"]


def test_a_reader_may_use_a_transaction_pool_and_leaves_no_setting_in_it(pg_url):
    with pgbouncer(pg_url, pool_mode="transaction", default_pool_size=1) as url:
        assert ask(url, "SHOW row_security", writing=False) == "off"
        with closing(connect(url)) as other:
            assert other.execute("SHOW row_security").fetchone() == ("on",)


def test_a_session_pool_needs_no_spare_place(pg_url):
    with pgbouncer(pg_url, pool_mode="session", default_pool_size=2) as url, ExitStack() as opened:
        database = Database(url)
        with ThreadPoolExecutor(2) as pool:
            backends = [
                opened.enter_context(closing(b)) for b in pool.map(lambda _: database.connect(), "ab")
            ]
        assert len({backend.run("SELECT pg_backend_pid()").scalar() for backend in backends}) == 2
        assert failure_of(url + "x").hopeless_at_start
