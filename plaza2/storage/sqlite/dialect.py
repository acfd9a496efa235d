"""SQLite's SQL. Decimals are text there, and money adds up in kopecks."""

from plaza2.storage.dialect import Dialect

_ROUBLES = "printf('%d.%02d', abs({0}) / 100, abs({0}) % 100)"

SQLITE = Dialect(
    columns="SELECT name FROM pragma_table_xinfo(:name)",
    view="SELECT CASE type WHEN 'view' THEN sql ELSE '' END FROM sqlite_master "
    "WHERE name = :name COLLATE NOCASE",
    leading_columns="SELECT c.name FROM pragma_index_list(:name) i, pragma_index_info(i.name) c "
    "WHERE seqno = 0 AND NOT partial",
    alike="+{0} IS {1}",
    has_key="replid IN (SELECT value FROM json_each('[{0}]'))",
    moment="'{0:%Y-%m-%d %H:%M:%S.%f}'",
    empty="DELETE FROM {0}",
    cast="{0}",
    unsigned="ltrim({0}, '-')",
    exact="CAST(substr({0}, 1, instr({0} || '.', '.') - 1) || "
    "substr(substr({0}, instr({0} || '.', '.') + 1) || '00', 1, 2) AS INTEGER)",
    amount=f"CASE WHEN {{0}} < 0 THEN '-' || {_ROUBLES} WHEN {{0}} >= 0 THEN {_ROUBLES} END",
    roubles="CAST(round(CAST(round({0} * 1e5) AS INTEGER) "
    "* CAST(round({2} * 1e5 / nullif({1} + 0, 0)) AS INTEGER) / 10000000 / 10.0) AS INTEGER)",
    is_night="substr({0}, 12, 12) > '00:00:00.000' AND substr({0}, 12, 2) < '06'",
    day_before="date({0}, '-1 day') || ' 00:00:00.000'",
    from_text={},
)
