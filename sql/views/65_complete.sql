-- Which weeks can be compared with each other.

CREATE VIEW judged_weeks AS
WITH RECURSIVE totals AS MATERIALIZED (
    SELECT row_number() OVER (ORDER BY week) AS place, week, previous, swept, n,
           week IN (SELECT week FROM scans WHERE scope_accepted IS NOT NULL) AS accepted
    FROM weekly_totals
), verdicts (place, last_complete, complete) AS (
    SELECT 0::bigint, NULL::date, false
    UNION ALL
    SELECT totals.place, base.week, CASE
        WHEN NOT swept OR accepted THEN swept
        WHEN n -> 'not_rescanned' <> n -> 'opted_out' THEN false
        -- The line above has accounted for each resolver of the previous week.
        WHEN base.week IS NULL OR base.week = previous THEN true
        ELSE NOT EXISTS (SELECT FROM left_out(totals.week, base.week))
    END
    FROM verdicts AS before JOIN totals ON totals.place = before.place + 1, LATERAL (
        SELECT CASE WHEN before.complete THEN (SELECT week FROM totals WHERE place = before.place)
                    ELSE before.last_complete END AS week
    ) AS base
)
SELECT week, swept, last_complete, complete, n FROM totals JOIN verdicts USING (place);
COMMENT ON VIEW judged_weeks IS
    'Each week''s counts, whether it is complete, and the last complete week before it, whose scope it must keep.';
