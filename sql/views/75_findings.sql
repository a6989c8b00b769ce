-- How far each week's resolvers follow RFC 9250.

CREATE VIEW findings_weekly AS
SELECT week, finding, passed + warned + failed AS judged, passed, warned, failed,
       (warned + failed)::float8 / (passed + warned + failed) AS share
FROM (
    SELECT week, key AS finding,
           coalesce(max(addresses) FILTER (WHERE measure = 'passed'), 0) AS passed,
           coalesce(max(addresses) FILTER (WHERE measure = 'warned'), 0) AS warned,
           coalesce(max(addresses) FILTER (WHERE measure = 'failed'), 0) AS failed
    FROM weekly_counts WHERE measure IN ('passed', 'warned', 'failed') GROUP BY week, key
) AS counts
ORDER BY week, array_position(
    '{answer,port,version,alpn,framing,certificate,name,expiry,amplification,resumption}', finding
);
COMMENT ON VIEW findings_weekly IS
    'For each week and check, the resolver addresses whose records can be judged, and how they fare. An address '
    'passes if any of its endpoints does. share is that of the judged addresses that do not pass.';
