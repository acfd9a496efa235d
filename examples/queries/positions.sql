-- Clients' open positions. Needs the streams pos and refdata.
WITH symbols AS (
    SELECT isin_id, isin FROM refdata_fut_sess_contents UNION SELECT isin_id, isin FROM refdata_opt_sess_contents
)
SELECT client_code AS client, isin_id, isin AS symbol, xpos AS position, waprice AS average_price
FROM pos_position LEFT JOIN symbols USING (isin_id)
WHERE account_type = 2 AND xpos <> 0
ORDER BY client_code, isin_id;
