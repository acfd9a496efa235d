"""PostgreSQL changes no column's type under a view, trigger, rule or policy. This takes them away and
puts them back whole.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

import sqlalchemy as sa

from plaza2.storage.backend import Backend
from plaza2.storage.errors import SchemeConflict

# The classes of SQLSTATE that waiting does not mend: unsupported, data, dependent objects, syntax or rights.
_REFUSALS = ("0A", "22", "2B", "42")

# Each view that reads the columns, directly or not, after all the views that it reads.
_DEPENDENTS = """
WITH RECURSIVE found(oid, depth) AS (
    SELECT to_regclass(:relation)::oid, 0
    UNION
    SELECT r.ev_class, depth + 1
    FROM found
    JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = found.oid
    JOIN pg_rewrite r ON d.classid = 'pg_rewrite'::regclass AND r.oid = d.objid
    WHERE r.ev_class <> found.oid AND r.rulename = '_RETURN' AND (
        depth > 0 OR d.refobjsubid = 0 OR d.refobjsubid IN (
            SELECT attnum FROM pg_attribute WHERE attrelid = found.oid AND attname = ANY(:columns)
        )
    )
)
SELECT c.oid::bigint, format('%I.%I', n.nspname, c.relname),
       CASE c.relkind WHEN 'm' THEN 'MATERIALIZED VIEW' ELSE 'VIEW' END,
       coalesce(' WITH (' || array_to_string(c.reloptions, ', ') || ')', ''),
       rtrim(pg_get_viewdef(c.oid), ';'), c.relispopulated,
       c.oid = to_regclass(:relation)
FROM found JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind IN ('v', 'm') AND c.relpersistence <> 't'
GROUP BY c.oid, n.nspname, c.relname, c.relkind, c.reloptions, c.relispopulated
ORDER BY max(depth), c.oid
"""

# The statements that give a new view everything that the old one had, bar its query.
_BELONGINGS = """
WITH c AS (SELECT *, CAST(:name AS text) AS name, CAST(:kind AS text) AS kind FROM pg_class WHERE oid = :oid),
a AS (SELECT a.*, name FROM c JOIN pg_attribute a ON attrelid = c.oid AND attnum > 0),
grants AS (
    SELECT name, '' AS place, (aclexplode(coalesce(relacl, acldefault('r', relowner)))).* FROM c
    UNION ALL SELECT name, format(' (%I)', attname), (aclexplode(attacl)).* FROM a
)
SELECT statement FROM (
    SELECT 1 AS step, format('ALTER %s %s OWNER TO %s', kind, name, relowner::regrole) AS statement FROM c
    UNION ALL SELECT 2, format('GRANT %s%s ON %s TO %s%s', privilege_type, place, name,
        CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END,
        CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END) FROM grants
    UNION ALL SELECT 3, pg_get_indexdef(indexrelid) FROM c JOIN pg_index ON indrelid = c.oid
    UNION ALL SELECT 3, pg_get_triggerdef(t.oid) FROM c JOIN pg_trigger t ON tgrelid = c.oid
    UNION ALL SELECT 3, pg_get_ruledef(r.oid) FROM c JOIN pg_rewrite r ON ev_class = c.oid
        WHERE rulename <> '_RETURN'
    UNION ALL SELECT 3, format('COMMENT ON %s %s IS %L', kind, name, obj_description(oid, 'pg_class')) FROM c
    UNION ALL SELECT 3, format('COMMENT ON COLUMN %s.%I IS %L', name, attname,
        col_description(attrelid, attnum)) FROM a WHERE col_description(attrelid, attnum) IS NOT NULL
    UNION ALL SELECT 3, format('ALTER VIEW %s ALTER %I SET DEFAULT %s', name, attname,
        pg_get_expr(adbin, adrelid)) FROM a JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
) statements ORDER BY step
"""

# For each trigger, rule and policy of a table: how to drop it, and how to make it again.
_ATTACHMENTS = """
WITH t AS (SELECT to_regclass(:name) AS id),
modes(mode, verb) AS (
    VALUES ('O', 'ENABLE'), ('D', 'DISABLE'), ('R', 'ENABLE REPLICA'), ('A', 'ENABLE ALWAYS')
),
attached(kind, name, comment, creation) AS (
    SELECT 'TRIGGER', tgname, obj_description(oid, 'pg_trigger'),
        format('%s; ALTER TABLE %s %s TRIGGER %I', pg_get_triggerdef(oid), id, verb, tgname)
    FROM t JOIN pg_trigger ON tgrelid = id AND NOT tgisinternal JOIN modes ON mode = tgenabled::text
    UNION ALL
    SELECT 'RULE', rulename, obj_description(oid, 'pg_rewrite'),
        format('%s ALTER TABLE %s %s RULE %I', pg_get_ruledef(oid), id, verb, rulename)
    FROM t JOIN pg_rewrite ON ev_class = id JOIN modes ON mode = ev_enabled::text
    UNION ALL
    SELECT 'POLICY', polname, obj_description(oid, 'pg_policy'), format(
        'CREATE POLICY %I ON %s AS %s FOR %s TO %s%s%s', polname, id,
        CASE WHEN polpermissive THEN 'PERMISSIVE' ELSE 'RESTRICTIVE' END,
        CASE polcmd WHEN 'r' THEN 'SELECT' WHEN 'a' THEN 'INSERT' WHEN 'w' THEN 'UPDATE'
            WHEN 'd' THEN 'DELETE' ELSE 'ALL' END,
        (SELECT string_agg(CASE r WHEN 0 THEN 'PUBLIC' ELSE r::regrole::text END, ', ')
            FROM unnest(polroles) r),
        ' USING (' || pg_get_expr(polqual, polrelid) || ')',
        ' WITH CHECK (' || pg_get_expr(polwithcheck, polrelid) || ')')
    FROM t JOIN pg_policy ON polrelid = id
)
SELECT format('DROP %s %I ON %s', kind, name, id),
       format('%s; COMMENT ON %s %I ON %s IS %L', creation, kind, name, id, comment)
FROM attached, t
"""

_GRANTEES = """
SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
FROM pg_class, aclexplode(relacl) WHERE oid = to_regclass(:name) AND grantee <> relowner
"""


@contextmanager
def refusal_explained(what: str) -> Iterator[None]:
    """A user's object that stands in the way stops the stream, since trying again would never end."""
    try:
        yield
    except sa.exc.DBAPIError as error:
        diagnosis = getattr(error.orig, "diag", None)
        if diagnosis is None or not (diagnosis.sqlstate or "").startswith(_REFUSALS):
            raise
        cause = ": ".join(filter(None, (diagnosis.message_primary, diagnosis.message_detail)))
        raise SchemeConflict(
            f"A new scheme needs {what}, and PostgreSQL refused: {' '.join(cause.split())}. Nothing was "
            "dropped. Give the sync's user the rights of that object's owner, or drop the object and make it "
            "anew afterwards. Then start again."
        ) from None


@contextmanager
def attachments_set_aside(backend: Backend, table: str) -> Iterator[None]:
    """Inside, `table` has no triggers, rules or policies."""
    saved = backend.connection.execute(sa.text(_ATTACHMENTS), {"name": table}).all()
    for drop, _ in saved:
        backend.run(drop)
    yield
    for _, create in saved:
        backend.run(create)


@contextmanager
def views_set_aside(
    backend: Backend, relation: str, columns: Collection[str], new_query: str | None = None
) -> Iterator[None]:
    """Inside, no view reads these columns. If `relation` is a view itself, it comes back with `new_query`."""
    execute = backend.connection.execute
    saved = []
    for oid, name, kind, options, query, filled, itself in execute(
        sa.text(_DEPENDENTS), {"relation": relation, "columns": list(columns)}
    ).all():
        belongings = list(execute(sa.text(_BELONGINGS), {"oid": oid, "name": name, "kind": kind}).scalars())
        create = f"CREATE {kind} {name}{options} AS {new_query if itself else query}"
        if kind != "VIEW":
            # A refresh runs the query with its owner's rights, and not with ours.
            create += " WITH NO DATA"
            belongings += [f"REFRESH {kind} {name}"] * filled
        saved.append((name, kind, create, belongings))
    for name, kind, _, _ in reversed(saved):
        backend.run(f"DROP {kind} {name}")
    yield
    for name, _, create, belongings in saved:
        with refusal_explained(
            f"the view {name} made again after a change to {relation} ({', '.join(columns)})"
        ):
            backend.run(create)
            # Default privileges may have given the new view readers that the old one did not have.
            for grantee in execute(sa.text(_GRANTEES), {"name": name}).scalars().all():
                backend.run(f"REVOKE ALL ON {name} FROM {grantee}")
            for statement in belongings:
                backend.run(statement)
