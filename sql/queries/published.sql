-- name: names_of_optouts(names)$
SELECT ARRAY(SELECT name FROM unnest(:names::text[]) AS name WHERE spells_address(name, (SELECT addresses FROM opted_out)));

-- name: has_published()$
SELECT EXISTS (SELECT FROM weekly_runs WHERE stage IN ('publish', 'finished'));
