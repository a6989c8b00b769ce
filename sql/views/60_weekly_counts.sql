-- All counts of all weeks, from the cache where it is current.

CREATE FUNCTION count_week(in_week date, previous date)
RETURNS TABLE (measure text, key text, addresses bigint)
LANGUAGE sql STABLE AS $$
    SELECT 'fate', * FROM count_fates(in_week, previous)
    UNION ALL SELECT 'support', * FROM count_support(in_week)
    UNION ALL SELECT 'support', * FROM count_audits(in_week)
    UNION ALL SELECT 'loss', * FROM count_losses(in_week, previous)
    UNION ALL SELECT 'turned_away', * FROM count_turned_away(in_week)
    UNION ALL SELECT * FROM count_breakdowns(in_week)
    UNION ALL SELECT * FROM count_findings(in_week)
    UNION ALL SELECT * FROM count_replies(in_week)
$$;
COMMENT ON FUNCTION count_week IS 'Every count of a week. Its rows are cached in saved_counts.';

CREATE VIEW weekly_counts AS
SELECT week, measure, key, addresses FROM saved_counts
WHERE week = ANY (ARRAY(SELECT week FROM scanned_weeks WHERE saved))
UNION ALL
SELECT week, measure, key, addresses FROM scanned_weeks, count_week(week, previous) WHERE NOT saved;
COMMENT ON VIEW weekly_counts IS
    'Every count of every week: as saved if its scans have not changed since, and else counted afresh.';

CREATE VIEW weekly_totals AS
WITH totals AS (
    SELECT week, jsonb_object_agg(coalesce(key, measure), addresses) AS n FROM weekly_counts
    WHERE measure IN ('support', 'fate', 'loss', 'responders') AND (measure <> 'responders' OR key IS NULL)
      AND addresses IS NOT NULL
    GROUP BY week
)
SELECT week, previous, swept,
       -- Zero is what a search without a find counts. Without a search the count is NULL.
       '{"appeared": 0, "stayed": 0, "gone": 0, "not_rescanned": 0}'
       || CASE WHEN has_responders THEN '{"responders": 0}'::jsonb ELSE '{}' END
       || CASE WHEN has_resolvers AND NOT n ? 'doq'
               THEN '{"doq": 0, "do53_udp": 0, "do53_tcp": 0, "dot": 0, "doh": 0, "doh3": 0, "dox": 0,
                      "resolves": 0, "resumption": 0, "zero_rtt": 0, "trusted": 0, "ddr": 0, "post_quantum": 0}'::jsonb
               ELSE '{}' END
       || n AS n
FROM scanned_weeks JOIN totals USING (week);
COMMENT ON VIEW weekly_totals IS 'The counts that a week has one of, as a JSON object.';
