"""PostgreSQL's SQL."""

from datetime import datetime
from decimal import Decimal

from plaza2.scheme.types import Kind
from plaza2.storage.dialect import Dialect

POSTGRES = Dialect(
    columns="SELECT attname::text FROM pg_attribute WHERE attrelid = to_regclass(:qualified) AND attnum > 0 "
    "AND NOT attisdropped ORDER BY attnum",
    view="SELECT CASE relkind WHEN 'v' THEN pg_get_viewdef(oid) ELSE '' END FROM pg_class "
    "WHERE oid = to_regclass(:qualified)",
    leading_columns="SELECT attname::text FROM pg_index JOIN pg_attribute ON attrelid = indrelid "
    "AND attnum = indkey[0] WHERE indrelid = to_regclass(:qualified) AND indpred IS NULL",
    alike="{0} IS NOT DISTINCT FROM {1}",
    # The subquery keeps the planner from weighing each key.
    has_key="replid = ANY(CAST((SELECT '{{{0}}}'::bigint[]) AS bigint[]))",
    moment="'{0:%Y-%m-%d %H:%M:%S.%f}+00'",
    empty="TRUNCATE {0}",
    cast="CAST({0} AS {1})",
    unsigned="abs({0})",
    exact="{0}",
    amount="round({0}, 2)",
    roubles="round({0} * round({2} / nullif({1}, 0), 5), 2)",
    is_night="{0} > date_trunc('day', {0}) AND extract(hour FROM {0}) < 6",
    day_before="date_trunc('day', {0}) - INTERVAL '1 day'",
    from_text={Kind.DECIMAL: Decimal, Kind.TIME: datetime.fromisoformat},
)
