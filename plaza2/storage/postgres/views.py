"""PostgreSQL changes no column's type under a view. This takes views away and puts them back whole."""

from collections.abc import Iterator
from contextlib import contextmanager

import sqlalchemy as sa

from plaza2.storage.backend import Backend

# Each view that reads the relation, directly or not, after all the views that it reads.
_DEPENDENTS = """
WITH RECURSIVE found(oid, depth) AS (
    SELECT to_regclass(:relation)::oid, 0
    UNION
    SELECT r.ev_class, depth + 1
    FROM found
    JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = found.oid
    JOIN pg_rewrite r ON d.classid = 'pg_rewrite'::regclass AND r.oid = d.objid
    WHERE r.ev_class <> found.oid AND r.rulename = '_RETURN'
)
SELECT c.oid::bigint, format('%I.%I', n.nspname, c.relname),
       CASE c.relkind WHEN 'm' THEN 'MATERIALIZED VIEW' ELSE 'VIEW' END,
       coalesce(' WITH (' || array_to_string(c.reloptions, ', ') || ')', ''),
       rtrim(pg_get_viewdef(c.oid), ';'), CASE WHEN c.relispopulated THEN '' ELSE ' WITH NO DATA' END,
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

_GRANTEES = """
SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
FROM pg_class, aclexplode(relacl) WHERE oid = to_regclass(:name) AND grantee <> relowner
"""


@contextmanager
def views_set_aside(backend: Backend, relation: str, new_query: str | None = None) -> Iterator[None]:
    """Inside, no view reads `relation`. If that is a view itself, it comes back with `new_query`."""
    execute = backend.connection.execute
    saved = []
    for oid, name, kind, options, query, ending, itself in execute(
        sa.text(_DEPENDENTS), {"relation": relation}
    ).all():
        belongings = execute(sa.text(_BELONGINGS), {"oid": oid, "name": name, "kind": kind}).scalars().all()
        create = f"CREATE {kind} {name}{options} AS {new_query if itself else query}{ending}"
        saved.append((name, kind, create, belongings))
    for name, kind, _, _ in reversed(saved):
        backend.run(f"DROP {kind} {name}")
    yield
    for name, _, create, belongings in saved:
        backend.run(create)
        # Default privileges may have given the new view readers that the old one did not have.
        for grantee in execute(sa.text(_GRANTEES), {"name": name}).scalars().all():
            backend.run(f"REVOKE ALL ON {name} FROM {grantee}")
        for statement in belongings:
            backend.run(statement)
