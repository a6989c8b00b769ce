-- name: status_weeks(most)
SELECT week, stage, suspect, suspicion, started, finished, responders, doq, dox, complete,
       recall, recall_low, recall_high
FROM weekly_runs LEFT JOIN adoption_weekly USING (week)
ORDER BY week DESC LIMIT :most;

-- name: status_scans(most)
SELECT id, week, coalesce(settings ->> 'stage', overview.kind) AS kind, overview.vantage,
       -- Nobody is left to record that a shard was killed.
       CASE WHEN state = 'running' AND id NOT IN (SELECT scan_id FROM held_shards) THEN 'stalled' ELSE state END
           AS state,
       shards_finished, overview.shards, (settings ->> 'planned')::numeric AS planned,
       coalesce((counters ->> 'sent')::bigint, 0) AS sent,
       coalesce((counters ->> 'dropped')::bigint, 0) AS dropped,
       -- An import tells of responders or of resolvers, and says nothing of the other.
       CASE WHEN overview.kind <> 'imported_resolvers'
            THEN (SELECT count(DISTINCT ip) FROM responders WHERE scan_id = scans.id) END AS responders,
       CASE WHEN overview.kind <> 'imported_responders'
            THEN (SELECT count(DISTINCT ip) FROM verifications WHERE scan_id = scans.id AND verified) END AS resolvers,
       updated,
       CASE WHEN overview.kind <> 'scan' THEN NULL WHEN state = 'finished' THEN 0 ELSE (
           SELECT count(DISTINCT ip) FROM (
               SELECT ip, port FROM responders WHERE scan_id = scans.id
               EXCEPT SELECT ip, port FROM verifications WHERE scan_id = scans.id AND conclusive
           ) AS waiting
       ) END AS backlog
FROM (SELECT id, week, settings FROM scans ORDER BY id DESC LIMIT :most) AS scans
JOIN scan_overview AS overview USING (id, week)
ORDER BY id DESC;

-- name: status_workers()
SELECT vantage, host, seen > now() - interval '30 seconds' AS alive, task, seen
FROM workers WHERE seen > now() - interval '7 days' ORDER BY vantage, host;

-- name: status_totals()^
SELECT now() AS time, (SELECT count(*) FROM active_optouts) AS optouts,
       (SELECT max(finished) FROM weekly_runs WHERE NOT suspect) AS last_success;
