-- name: stored_tables()
-- Oldest first, since a column may have the row type of an earlier table. A partitioned table stands for its parts.
SELECT relname AS name,
       relkind = 'p' AS partitioned,
       coalesce((
           SELECT jsonb_agg(jsonb_build_array(attname, format_type(atttypid, atttypmod)) ORDER BY attnum)
           FROM pg_attribute WHERE attrelid = tables.oid AND attnum > 0 AND NOT attisdropped
       ), '[]') AS columns,
       ARRAY(
           SELECT attname::text FROM pg_attribute
           WHERE attrelid = tables.oid AND NOT attisdropped AND attgenerated <> ''
       ) AS generated,
       ARRAY(
           SELECT parent.relname::text FROM pg_constraint JOIN pg_class AS parent ON parent.oid = confrelid
           WHERE conrelid = tables.oid AND confrelid <> conrelid
       ) AS parents
FROM pg_class AS tables
WHERE relkind IN ('r', 'p') AND NOT relispartition
  AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema())
  AND relname <> 'schema_migrations' AND relname NOT LIKE 'pgqueuer%'
ORDER BY tables.oid;

-- name: stored_types()
-- Enums, domains, ranges and composite types that came from neither Postgres nor an extension, oldest first.
SELECT nullif(nspname, current_schema())::text AS schema,
       typname::text AS name,
       CASE typtype WHEN 'e' THEN 'enum' WHEN 'd' THEN 'domain' WHEN 'r' THEN 'range' ELSE 'composite' END AS kind,
       CASE typtype
           WHEN 'd' THEN format_type(typbasetype, typtypmod)
           WHEN 'r' THEN (SELECT format_type(rngsubtype, -1) FROM pg_range WHERE rngtypid = types.oid)
       END AS base,
       ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = types.oid ORDER BY enumsortorder) AS labels,
       coalesce((
           SELECT jsonb_agg(jsonb_build_array(attname, format_type(atttypid, atttypmod)) ORDER BY attnum)
           FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped
       ), '[]') AS fields
FROM pg_type AS types JOIN pg_namespace ON pg_namespace.oid = typnamespace
WHERE nspname !~ '^pg_|^information_schema$' AND typname NOT LIKE 'pgqueuer%'
  AND (typtype IN ('e', 'd', 'r') OR typrelid IN (SELECT oid FROM pg_class WHERE relkind = 'c'))
  AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_type'::regclass AND objid = types.oid AND deptype = 'e')
ORDER BY types.oid;

-- name: serial_columns(table_name)
SELECT attname AS name, sequence
FROM pg_attribute, pg_get_serial_sequence(attrelid::regclass::text, attname) AS sequence
WHERE attrelid = quote_ident(:table_name)::regclass AND attnum > 0 AND NOT attisdropped AND sequence IS NOT NULL;

-- name: type_name(name)$
-- Fails unless the text is the name of a type, and nothing more. Version 0.1.0 left lengths out, and a bare
-- "character" or "bit" would mean a length of 1: such a name gives the type that takes any length.
SELECT CASE WHEN name = format_type(name::regtype, NULL) THEN format_type(name::regtype, -1) ELSE name END
FROM (SELECT :name::text) AS given (name);

-- name: literal(text)$
SELECT quote_literal(:text::text);
