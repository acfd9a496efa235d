"""What the database's administrator does to PostgreSQL for a run. It imports nothing from plaza2."""

import re
import subprocess
from pathlib import Path

import psycopg

# Every commit of a sync ends by changing its stream's row, whose `writer` begins with the writer's number.
_WATCH = """
CREATE SCHEMA soak;
CREATE TABLE soak.overruled (stream text, by_writer bigint, writer bigint);
CREATE TABLE soak.full_disk ();
CREATE FUNCTION soak.watch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    IF EXISTS (SELECT FROM soak.full_disk) THEN
        RAISE disk_full USING MESSAGE = 'could not extend file: No space left on device';
    END IF;
    IF new.writer >> 32 < old.writer >> 32 THEN
        INSERT INTO soak.overruled VALUES (new.stream, new.writer >> 32, old.writer >> 32);
    END IF;
    RETURN new;
END $$;
CREATE TRIGGER watch AFTER UPDATE ON plaza2_streams FOR EACH ROW EXECUTE FUNCTION soak.watch();
"""


class Server:
    """One database of a `tests.postgres.Postgres`."""

    def __init__(self, postgres):
        self.postgres, self.url = postgres, postgres.new_database()
        self._address, _, self.name = self.url.rpartition("/")

    def administer(self, sql):
        with psycopg.connect(f"{self._address}/postgres", autocommit=True) as connection:
            cursor = connection.execute(sql)
            return cursor.fetchall() if cursor.description else None

    def watch_commits(self, stored):
        stored.run(_WATCH)

    def logged_url(self):
        """For a role whose statements `statements` counts."""
        self.administer(f"CREATE ROLE {self.name} SUPERUSER LOGIN")
        self.administer(f"ALTER ROLE {self.name} SET log_statement = 'all'")
        return self.url.replace("//postgres@", f"//{self.name}@")

    def statements(self):
        """How many there have been, and how many of them were commits."""
        ((folder,),) = self.administer("SHOW data_directory")
        found = re.findall(rb"LOG:  (?:statement|execute).*", (Path(folder).parent / "log").read_bytes())
        return len(found), sum(b"COMMIT" in line for line in found)

    def dump(self, path):
        self._run("pg_dump", "--format=custom", "--compress=0", "--no-sync", f"--file={path}", self.url)

    def restore(self, path):
        self.administer(f"DROP DATABASE {self.name} WITH (FORCE)")
        self.administer(f"CREATE DATABASE {self.name}")
        self._run("pg_restore", "--single-transaction", f"--dbname={self.url}", path)

    def _run(self, program, *arguments):
        subprocess.run([self.postgres.program(program), *arguments], check=True)
