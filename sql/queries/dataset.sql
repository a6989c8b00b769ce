-- name: dataset_resolvers
-- Takes the week.
SELECT $1::date AS week, * FROM resolvers_in($1) WHERE NOT ip <@ (SELECT addresses FROM opted_out) ORDER BY ip, port;

-- name: dataset_records
-- Takes the week.
SELECT week, ip, port, id AS verification_id, scan_id, record::text FROM verifications
WHERE verified AND week = $1 AND NOT ip <@ (SELECT addresses FROM opted_out) ORDER BY id;

-- name: dataset_scans
-- Of the settings, text is kept only where it is known to be no path, address or contact.
SELECT id AS scan_id, week, overview.kind, overview.started, overview.vantage, state, overview.partial,
       overview.probes, ports, addresses, counters, (
           SELECT coalesce(jsonb_object_agg(part, kept), '{}') FROM (
               SELECT part, jsonb_object_agg(name, value) AS kept
               FROM unnest('{scan,verify}'::text[]) AS part, jsonb_each(scans.settings -> part) AS each (name, value)
               WHERE jsonb_typeof(value) IN ('number', 'boolean')
                  OR name IN ('ports', 'probes', 'protocols', 'query', 'doh_path', 'sender', 'survey')
               GROUP BY part
           ) AS parts
       ) AS settings,
       recall, recall_low, recall_high
FROM scan_overview AS overview JOIN scans USING (id, week) LEFT JOIN adoption_weekly USING (week)
ORDER BY id;

-- name: has_optouts()$
SELECT NOT isempty(addresses) FROM opted_out;

-- name: spelling_optouts(texts)$
SELECT ARRAY(SELECT text FROM unnest(:texts::text[]) AS text WHERE spells_address(text, (SELECT addresses FROM opted_out)));
