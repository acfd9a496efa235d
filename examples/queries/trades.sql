-- A day's trades for each client and instrument, with fees. Needs the streams trade and refdata.
-- It reports the latest day with trades: put a date in `chosen` for another.
WITH chosen AS (SELECT max(date(moment)) AS day FROM trade_user_deal_history),
sides AS (
    SELECT moment, isin_id, code_buy AS client, xamount AS bought, 0 AS sold, fee_buy AS fee
    FROM trade_user_deal_history WHERE code_buy <> ''
    UNION ALL
    SELECT moment, isin_id, code_sell, 0, xamount, fee_sell
    FROM trade_user_deal_history WHERE code_sell <> ''
),
symbols AS (
    SELECT isin_id, isin FROM refdata_fut_sess_contents UNION SELECT isin_id, isin FROM refdata_opt_sess_contents
)
SELECT client, isin_id, isin AS symbol, count(*) AS trades, sum(bought) AS bought, sum(sold) AS sold,
       round(sum(CAST(fee AS NUMERIC)), 2) AS fees
FROM sides JOIN chosen ON date(moment) = day LEFT JOIN symbols USING (isin_id)
GROUP BY client, isin_id, isin
ORDER BY client, isin_id;
