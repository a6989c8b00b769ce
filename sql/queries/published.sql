-- name: names_of_optouts(names)$
SELECT ARRAY(SELECT name FROM unnest(:names::text[]) AS name WHERE spells_address(name, (SELECT addresses FROM opted_out)));

-- name: operators_of_optouts()$
-- Those whose addresses of all weeks have opted out.
SELECT ARRAY(
    SELECT operator FROM sightings
    WHERE operator IN (SELECT operator FROM sightings WHERE ip <@ (SELECT addresses FROM opted_out))
    GROUP BY operator HAVING bool_and(ip <@ (SELECT addresses FROM opted_out))
);

-- name: has_published()$
SELECT EXISTS (SELECT FROM weekly_runs WHERE stage IN ('publish', 'finished'));
