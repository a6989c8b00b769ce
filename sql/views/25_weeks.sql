-- The scanned weeks, and which one each is compared with.

CREATE FUNCTION monday_of(day date) RETURNS date
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN date_trunc('week', day::timestamp)::date;
COMMENT ON FUNCTION monday_of IS 'The name of the week that holds a day.';

CREATE VIEW latest_week AS
SELECT max(week) AS week FROM scans WHERE kind <> 'imported_responders';
COMMENT ON VIEW latest_week IS 'One row with the last week that looked for resolvers, or NULL.';

CREATE VIEW scanned_weeks AS
WITH weeks AS (
    SELECT week,
           bool_or(kind <> 'imported_responders') AS has_resolvers,
           bool_or(kind <> 'imported_resolvers') AS has_responders,
           bool_or(kind <> 'imported_responders' AND NOT partial AND id IN (SELECT id FROM finished_scans)) AS swept,
           string_agg(id || '.' || revision, ' ' ORDER BY id) AS revisions,
           week IN (SELECT week FROM weekly_runs WHERE suspect) AS suspect
    FROM scans GROUP BY week
), chained AS (
    SELECT *, max(week) FILTER (WHERE has_resolvers AND NOT suspect)
              OVER (ORDER BY week ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS previous
    FROM weeks
), stamped AS (
    SELECT this.*,
           concat(this.revisions, CASE WHEN this.suspect THEN ' suspect' END, ' since ', before.revisions) AS stamp
    FROM chained AS this LEFT JOIN weeks AS before ON before.week = this.previous
)
SELECT week, previous, has_resolvers, has_responders, swept AND NOT suspect AS swept,
       stamped.stamp, stamped.stamp IS NOT DISTINCT FROM counted_weeks.stamp AS saved, suspect
FROM stamped LEFT JOIN counted_weeks USING (week);
COMMENT ON VIEW scanned_weeks IS
    'Each week with a scan or an import. "previous" is the last one before it that looked for resolvers and is not '
    'suspect. "swept" says that it has a finished scan that is not partial, and is not suspect itself.';
