-- name: stored_tables()
-- Generated columns are left out, since Postgres computes them again.
SELECT relname AS name,
       coalesce((
           SELECT jsonb_agg(jsonb_build_array(attname, format_type(atttypid, NULL)) ORDER BY attnum)
           FROM pg_attribute WHERE attrelid = tables.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = ''
       ), '[]') AS columns,
       ARRAY(
           SELECT parent.relname::text FROM pg_constraint JOIN pg_class AS parent ON parent.oid = confrelid
           WHERE conrelid = tables.oid AND confrelid <> conrelid
       ) AS parents
FROM pg_class AS tables
WHERE relkind = 'r' AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema())
  AND relname <> 'schema_migrations' AND relname NOT LIKE 'pgqueuer%'
ORDER BY relname;

-- name: serial_columns(table_name)
SELECT attname AS name, sequence
FROM pg_attribute, pg_get_serial_sequence(attrelid::regclass::text, attname) AS sequence
WHERE attrelid = quote_ident(:table_name)::regclass AND attnum > 0 AND NOT attisdropped AND sequence IS NOT NULL;

-- name: type_name(name)$
SELECT format_type(:name::text::regtype, NULL);
