-- A session's trades for each client and instrument, with fees. Needs the streams trade and refdata.
-- It reports the latest session with trades: put a number in `chosen` for another.
-- Asking by sess_id is what keeps it quick, however many years the history holds.
WITH chosen AS (
    SELECT coalesce(
        (SELECT max(sess_id) FROM trade_user_deal), (SELECT max(sess_id) FROM trade_user_deal_archive)
    ) AS sess_id
),
deals AS MATERIALIZED (
    SELECT sess_id, isin_id, code_buy, code_sell, xamount, fee_buy, fee_sell
    FROM trade_user_deal_history WHERE sess_id = (SELECT sess_id FROM chosen)
),
totals AS (
    SELECT sess_id, client, isin_id, count(*) AS trades, sum(bought) AS bought, sum(sold) AS sold,
           round(sum(CAST(fee AS NUMERIC)), 2) AS fees
    FROM (
        SELECT sess_id, isin_id, code_buy AS client, xamount AS bought, 0 AS sold, fee_buy AS fee FROM deals
        UNION ALL
        SELECT sess_id, isin_id, code_sell, 0, xamount, fee_sell FROM deals
    ) sides
    WHERE client <> ''
    GROUP BY sess_id, client, isin_id
)
SELECT client, isin_id,
       coalesce(
           (SELECT isin FROM refdata_fut_sess_contents_history WHERE sess_id = t.sess_id AND isin_id = t.isin_id),
           (SELECT isin FROM refdata_opt_sess_contents_history WHERE sess_id = t.sess_id AND isin_id = t.isin_id)
       ) AS symbol,
       trades, bought, sold, fees
FROM totals t
ORDER BY client, isin_id;
