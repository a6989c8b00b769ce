-- What an upgrade calls to keep a user's views and grants working.

CREATE PROCEDURE outgrow_function(old regprocedure, definition text)
LANGUAGE plpgsql AS $$
DECLARE
    was pg_proc := (SELECT pg_proc FROM pg_proc WHERE oid = old);
    signature text := old;
    retired text := left(was.proname, 40) || '_outgrown_' || was.oid;
    columns text := (
        SELECT string_agg(format('today.%I', name), ', ' ORDER BY place)
        FROM unnest(was.proargnames, was.proargmodes) WITH ORDINALITY AS each (name, mode, place) WHERE mode = 't'
    );
    arguments text := (SELECT string_agg('$' || n, ', ' ORDER BY n) FROM generate_series(1, was.pronargs) AS n);
    grantee text;
BEGIN
    EXECUTE format('ALTER FUNCTION %s RENAME TO %I', signature, retired);
    EXECUTE definition;
    IF was.proacl IS NOT NULL THEN
        EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', signature);
        FOR grantee IN SELECT grantees(was.proacl, 'EXECUTE') LOOP
            EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', signature, grantee);
        END LOOP;
    END IF;
    EXECUTE format(
        'CREATE OR REPLACE FUNCTION %I(%s) RETURNS %s LANGUAGE sql STABLE SET search_path FROM CURRENT AS %L',
        retired, pg_get_function_arguments(old), pg_get_function_result(old),
        format('SELECT %s FROM %I(%s) AS today', coalesce(columns, '*'), was.proname, arguments)
    );
END $$;
COMMENT ON PROCEDURE outgrow_function IS
    'Replaces a function whose result has gained columns, which Postgres cannot do in place. The old one stays '
    'under another name and calls the new one, so a view that uses it follows today''s rules.';

CREATE PROCEDURE drop_outgrown_functions()
LANGUAGE plpgsql AS $$
DECLARE
    old regprocedure;
BEGIN
    FOR old IN SELECT oid FROM pg_proc WHERE proname ~ '_outgrown_[0-9]+$' AND pg_function_is_visible(oid) LOOP
        BEGIN
            EXECUTE format('DROP FUNCTION %s', old);
        EXCEPTION WHEN dependent_objects_still_exist THEN
            NULL;
        END;
    END LOOP;
END $$;
COMMENT ON PROCEDURE drop_outgrown_functions IS 'Drops what outgrow_function left, unless a user''s view needs it.';

CREATE FUNCTION grantees(rights aclitem[], privilege text) RETURNS SETOF text
LANGUAGE sql STABLE AS $$
    SELECT coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC') FROM aclexplode(rights) WHERE privilege_type = privilege
$$;
COMMENT ON FUNCTION grantees IS 'The roles that were granted a privilege, spelled as GRANT takes them.';

-- Functions run with their caller's rights, so without this an old view fails once it reads a new table.
CREATE PROCEDURE admit_readers(earlier oid[])
LANGUAGE plpgsql AS $$
DECLARE
    statement text;
BEGIN
    FOR statement IN
        SELECT format('GRANT SELECT ON %s TO %s', added.oid::regclass, grantee)
        FROM pg_class AS evidence JOIN pg_class AS added USING (relnamespace), grantees(evidence.relacl, 'SELECT') AS grantee
        WHERE evidence.oid = 'verifications'::regclass AND added.relkind IN ('r', 'v') AND added.oid <> ALL (earlier)
          AND added.relowner = (SELECT oid FROM pg_roles WHERE rolname = current_user)
    LOOP
        EXECUTE statement;
    END LOOP;
END $$;
COMMENT ON PROCEDURE admit_readers IS
    'Lets the roles that may read verifications read the tables and views that an upgrade has added. '
    'So none of those may show who opted out, or why.';
