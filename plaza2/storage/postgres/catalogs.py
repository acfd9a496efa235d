"""The questions that the backend asks of PostgreSQL's catalogs. None of them locks a table."""

import sqlalchemy as sa

_OURS = (
    "FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace "
    "WHERE n.nspname = :schema AND c.relname = ANY(CAST(:names AS name[])) AND c.relkind IN ('r', 'p')"
)
_HERE = "database = (SELECT oid FROM pg_database WHERE datname = current_database())"

# It takes a list of regclasses.
LAYOUTS = (
    "SELECT json_object_agg(relname, (SELECT json_object_agg(attname, format_type(atttypid, atttypmod) "
    "ORDER BY attnum) FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped)) "
    "FROM pg_class c WHERE oid IN ({})"
)
KEYS = sa.text(
    "SELECT c.relname, c.relkind = 'p', (SELECT array_agg(attname::text) FROM pg_index JOIN pg_attribute "
    f"ON attrelid = indrelid AND attnum = ANY(indkey) WHERE indrelid = c.oid AND indisprimary) {_OURS}"
)
# A reader would also queue behind a lock that is only awaited, and behind one on an index.
READABLE = sa.text(
    f"SELECT c.relname::text {_OURS} AND has_table_privilege(c.oid, 'SELECT') AND c.oid NOT IN ("
    "SELECT coalesce(indrelid, relation) FROM pg_locks LEFT JOIN pg_index ON indexrelid = relation "
    f"WHERE mode = 'AccessExclusiveLock' AND relation IS NOT NULL AND pid <> pg_backend_pid() AND {_HERE})"
)
# Unlike pg_get_viewdef, this locks nothing. The stored tree has the aliases, and the tables only by number.
VIEW_WORDS = sa.text(
    "SELECT concat(substring(r.ev_action::text from 'plaza2_view_'), (SELECT string_agg(DISTINCT "
    "t.relname::text, ' ') FROM pg_depend d JOIN pg_class t ON t.oid = d.refobjid WHERE d.objid = r.oid)) "
    "FROM pg_rewrite r JOIN pg_class c ON c.oid = r.ev_class JOIN pg_namespace n ON n.oid = c.relnamespace "
    "WHERE c.relname = :name AND n.nspname = coalesce(:schema, current_schema())"
)
# Unlike pg_stat_activity, this shows the transactions of every role.
HOLDER = sa.text(
    "SELECT pid, CASE WHEN virtualtransaction NOT LIKE '%/0' THEN virtualtransaction END FROM pg_locks "
    f"WHERE locktype = 'advisory' AND granted AND pid <> pg_backend_pid() AND {_HERE} "
    "AND (classid::bigint << 32) + objid::bigint = :key AND objsubid = 1"
)
MEND_SEQUENCE = (
    "SELECT setval(counter, top) FROM (SELECT pg_get_serial_sequence({literal}, '{column}')::regclass AS "
    "counter, max({column}) AS top FROM {table}) t WHERE top > coalesce(pg_sequence_last_value(counter), 0)"
)
