-- Money limits, the account with the least free money first. Needs the streams part and refdata.
SELECT client_code AS client, name, money_amount AS money_limit, money_blocked, money_free, fee
FROM part_part LEFT JOIN refdata_investor USING (client_code)
ORDER BY CAST(money_free AS NUMERIC);
