-- name: compared_weeks()
SELECT week, previous, complete FROM scanned_weeks JOIN adoption_weekly USING (week) WHERE has_resolvers ORDER BY week;

-- name: changes(since, week)
SELECT * FROM changes_between(:since, :week);

-- name: addresses_named(name)$
SELECT ARRAY(
    SELECT ip FROM addresses_named(:name) AS ip
    WHERE NOT ip <@ (SELECT addresses FROM opted_out)
      AND operator_unless(:name, (SELECT addresses FROM opted_out)) IS NOT NULL
    ORDER BY ip
);

-- name: history(ips)
SELECT * FROM history_of(:ips::inet[]);

-- name: is_opted_out(ip)$
SELECT :ip::inet <@ addresses FROM opted_out;
