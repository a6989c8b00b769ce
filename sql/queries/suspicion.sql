-- name: fall_allowed()$
SELECT max_fall FROM weekly_runs WHERE max_fall IS NOT NULL ORDER BY week DESC LIMIT 1;

-- name: weeks_to_judge(week)
-- A later week is left as it is if `weekly` has judged it, or someone has accepted it.
SELECT week, swept, scanned_weeks.suspect, week = :week OR (stage IS NULL AND accepted IS NULL) AS open
FROM scanned_weeks LEFT JOIN weekly_runs USING (week) WHERE week >= :week AND has_resolvers ORDER BY week;

-- name: note_suspicion(week, suspicion, max_fall)$
-- An acceptance holds for the reason that was accepted, and for a week that has been published with it.
INSERT INTO weekly_runs AS old (week, suspicion, max_fall) VALUES (:week, :suspicion, :max_fall)
ON CONFLICT (week) DO UPDATE
SET suspicion = excluded.suspicion, max_fall = coalesce(excluded.max_fall, old.max_fall),
    accepted = CASE WHEN old.suspicion = excluded.suspicion OR old.stage IN ('publish', 'finished') THEN old.accepted END,
    stage = CASE WHEN old.stage = 'finished' AND old.accepted IS NULL AND old.suspect = (excluded.suspicion IS NULL)
                 THEN 'publish' ELSE old.stage END
RETURNING suspect;

-- name: forget_cleared_weeks#
DELETE FROM weekly_runs WHERE stage IS NULL AND (suspicion IS NULL OR week NOT IN (SELECT week FROM scans));

-- name: accept_week(week)$
-- Also one that has been accepted, and still waits to be published.
UPDATE weekly_runs SET accepted = coalesce(accepted, now())
WHERE week = (
    SELECT max(week) FROM weekly_runs
    WHERE week = coalesce(:week, week) AND (suspect OR accepted IS NOT NULL AND stage = 'publish')
)
RETURNING week;

-- name: publish_again(week)$
UPDATE weekly_runs SET stage = 'publish', finished = NULL
WHERE week = :week AND stage IN ('publish', 'finished') RETURNING week;

-- name: compare_resolvers(week)^
-- Against the last trusted week, and only where both looked: a smaller scan or an opt-out is no fall.
WITH bounded AS NOT MATERIALIZED (
    SELECT id, week, (SELECT range_agg(span) FROM coverage, unnest(bounds_of(set_id)) AS span WHERE scan_id = id) AS bounds
    FROM finished_scans WHERE kind <> 'imported_responders'
), trusted AS (
    SELECT max(week) AS week FROM judged_weeks
    WHERE week < :week AND (complete OR week IN (SELECT week FROM weekly_runs WHERE stage = 'finished' AND NOT suspect))
      -- A small scan that misses nobody need not wait for a large week to be counted.
      AND EXISTS (
          SELECT ip FROM verifications
          WHERE verified AND week < :week AND ip <@ (SELECT range_agg(span) FROM bounded, unnest(bounds) AS span WHERE week = :week)
          EXCEPT SELECT ip FROM verifications WHERE verified AND week = :week
      )
), searches AS MATERIALIZED (
    SELECT * FROM bounded WHERE week IN (:week, (TABLE trusted))
)
SELECT (TABLE trusted) AS week, count(*) FILTER (WHERE earlier) AS before, count(*) FILTER (WHERE later) AS now
FROM (
    SELECT bool_or(week < :week) AS earlier, bool_or(week = :week) AS later, bool_or((
        SELECT true FROM searches
        WHERE week <> found.week AND CASE WHEN bounds @> ip THEN scan_covers(id, ip, coalesce(port, 853)) END LIMIT 1
    )) AS covered
    FROM verifications AS found WHERE verified AND week IN (:week, (TABLE trusted)) AND (TABLE trusted) IS NOT NULL
    GROUP BY ip
) AS each_address
WHERE covered OR (earlier AND later);

-- name: troubles_of_week(week, expected)^
-- Of the finished scans that no later full one of the week has made up for.
WITH standing AS (
    SELECT shards.* FROM finished_scans AS this JOIN shards ON scan_id = id
    WHERE week = :week AND kind = 'scan' AND NOT EXISTS (
        SELECT FROM finished_scans
        WHERE week = :week AND kind = 'scan' AND id > this.id AND NOT partial AND (this.partial OR scope_id = this.scope_id)
    )
)
-- Only releases up to 0.3 did not sweep again where the kernel had dropped replies.
SELECT coalesce(sum((counters ->> 'dropped')::bigint) FILTER (WHERE position #> '{scan,failed}' IS NULL), 0)::bigint AS dropped,
       coalesce(sum((counters ->> 'sent')::bigint), 0)::bigint AS sent,
       coalesce(sum((counters ->> 'unroutable')::bigint), 0)::bigint AS unroutable,
       coalesce(sum((counters ->> 'unwatched')::bigint), 0)::bigint AS unwatched,
       coalesce(bool_or((counters ->> 'outages')::bigint > 1 AND 2 * (position #>> '{scan,unwatched}')::bigint
                                                                 > (position #>> '{scan,end}')::bigint), false) AS holed,
       -- A shard that heard nobody, though its scan found the expected number of addresses for each shard, or more.
       min(ARRAY[shard, scan_id]) FILTER (WHERE CASE WHEN counters ->> 'responders' = '0' THEN
           (SELECT count(DISTINCT ip) FROM responders WHERE responders.scan_id = standing.scan_id)
           >= :expected * (SELECT scans.shards FROM scans WHERE id = standing.scan_id)
       END) AS deaf
FROM standing;
