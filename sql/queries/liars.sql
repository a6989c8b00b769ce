-- name: liars_among(addresses)
-- Those with a port at which the latest audit that could tell found a lie.
SELECT DISTINCT ip FROM (
    SELECT DISTINCT ON (ip, port) ip, honest FROM verifications
    WHERE verified AND ip = ANY (:addresses::inet[]) AND honest IS NOT NULL
    ORDER BY ip, port, seen DESC, id DESC
) AS latest
WHERE NOT honest
ORDER BY ip;
