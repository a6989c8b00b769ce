-- How many resolvers a week lost to packet loss.
--
-- A probe and the verifier's first packet are alike: one Initial, which a resolver answers unless the path loses
-- something. A server that starts a handshake repeats its reply, so only one crossing of the path is at risk. Retry,
-- Version Negotiation and the acknowledgement of a probe are sent once, so two are. Only in scans without
-- `partial_hello` in their checkpoint did the probe start a handshake.
--
-- So the first packets that drew nothing give the loss of one crossing, and that the chance that a probe misses a
-- resolver. An address that had k chances is missed with that chance to the power k, q, and each such address that
-- was found stands for q / (1 - q) that were not (the estimator of Horvitz and Thompson).

CREATE FUNCTION count_losses(in_week date, previous date) RETURNS TABLE (key text, total bigint)
LANGUAGE sql STABLE AS $$
    WITH searches AS MATERIALIZED (
        SELECT id, probes, EXISTS (SELECT FROM shards WHERE scan_id = id AND position ? 'partial_hello') AS replied_once
        FROM finished_scans WHERE week = in_week AND kind = 'scan'
    ), measured AS MATERIALIZED (
        SELECT ip, port, array_agg(scan_id) AS found_by, count(first_packet_lost) AS sent,
               count(*) FILTER (WHERE first_packet_lost) AS lost,
               -- Half of those that were lost never made the way back.
               sum(1 - first_packet_lost::int / 2.0) FILTER (WHERE first_reply_stateless) AS ways_back
        FROM verifications WHERE verified AND week = in_week AND scan_id = ANY (ARRAY(SELECT id FROM searches))
        GROUP BY ip, port
    ), chances AS (
        -- Where the number is in doubt the lower one is taken, which lowers recall.
        SELECT least(4, sum(CASE
            -- A probe, and a second try whose first packet is sent at least twice.
            WHEN ip IN (SELECT ip FROM verifications WHERE verified AND week = previous) THEN 3
            ELSE (
                SELECT sum(CASE
                    WHEN id <> ALL (found_by) THEN ('initial' = ANY (probes) AND scan_covers(id, ip, port))::int
                    WHEN cardinality(probes) = 1 THEN 1
                    ELSE greatest(1, ('initial' = ANY (probes))::int + (
                        SELECT count(*) FROM responders
                        WHERE scan_id = id AND ip = measured.ip AND port = measured.port AND probe <> 'initial'
                    ))
                END) FROM searches
            )
        END)) AS chances,
        bool_or(EXISTS (SELECT FROM searches WHERE id = ANY (found_by) AND replied_once) OR (
            SELECT bool_or(reply IN ('retry', 'version_negotiation')) FROM responders
            WHERE scan_id = ANY (found_by) AND ip = measured.ip AND port = measured.port AND probe = 'initial'
        )) AS stateless
        FROM measured WHERE EXISTS (SELECT FROM measured WHERE sent > 0) GROUP BY ip
    )
    SELECT 'crossings', (sum(sent) + coalesce(sum(ways_back), 0))::bigint FROM measured
    UNION ALL SELECT 'first_packets_lost', sum(lost)::bigint FROM measured
    UNION ALL SELECT CASE WHEN stateless THEN 'stateless_' ELSE 'chances_' END || chances, count(*) FROM chances GROUP BY 1
    UNION ALL SELECT name, sum((position #>> ARRAY['scan', field])::bigint)::bigint
    FROM searches JOIN shards ON scan_id = id, (VALUES ('steps', 'end'), ('unwatched_steps', 'unwatched')) AS each (name, field)
    WHERE position -> 'scan' ? 'unwatched' GROUP BY name
$$;
COMMENT ON FUNCTION count_losses IS
    'The evidence behind recall: the crossings at which first packets to the resolvers of a week''s finished scans '
    'were at risk, those that were lost, and the addresses that had 1, 2, 3, and 4 or more chances to be found. Those '
    'whose reply to a probe was sent only once are counted apart. Also the steps of those scans, and the unwatched ones.';

CREATE FUNCTION estimate_recall(sent bigint, lost bigint, by_chances bigint[], stateless bigint[] DEFAULT '{}')
RETURNS TABLE (recall float8, recall_low float8, recall_high float8)
LANGUAGE sql IMMUTABLE AS $$
    WITH loss AS (  -- with Wilson's interval; 1.96 deviations hold 95%
        SELECT least(p, 0.99) AS p, least(greatest(middle - half, 0), 0.99) AS low, least(middle + half, 0.99) AS high
        FROM (SELECT lost::float8 / sent AS p, 1.96::float8 ^ 2 / sent AS w WHERE sent > 0) AS share, LATERAL (
            SELECT (p + w / 2) / (1 + w) AS middle, sqrt(w * p * (1 - p) + w * w / 4) / (1 + w) AS half
        ) AS wilson
    ), missed AS (
        SELECT n, (1 - (1 - p) ^ ways) ^ k AS q, (1 - (1 - low) ^ ways) ^ k AS low, (1 - (1 - high) ^ ways) ^ k AS high
        FROM loss, (VALUES (1, by_chances), (2, stateless)) AS kinds (ways, found), unnest(found) WITH ORDINALITY AS each (n, k)
    ), unseen AS (
        SELECT sum(n)::float8 AS seen, sum(n * q / (1 - q)) AS likely,
               sum(n * low / (1 - low)) AS fewest, sum(n * high / (1 - high)) AS most,
               -- Even at a known rate of loss, the number that it takes varies.
               1.96 ^ 2 * sum(n * q / (1 - q) ^ 2) AS luck
        FROM missed
    )
    SELECT round(1e4 * seen / (seen + likely)) / 1e4,
           floor(1e4 * seen / (seen + likely + sqrt((most - likely) ^ 2 + luck))) / 1e4,
           ceil(1e4 * seen / (seen + greatest(likely - sqrt((likely - fewest) ^ 2 + luck), 0))) / 1e4
    FROM unseen
$$;
COMMENT ON FUNCTION estimate_recall IS
    'The share of resolvers that were found, and its 95% interval, from the counts of count_losses. NULL without them.';
