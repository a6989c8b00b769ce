-- From here on, views and functions are defined in sql/views/, and migrations change only tables and types.
ALTER TABLE schema_migrations ADD views_digest text, ADD views_release integer[], ADD views text[];
COMMENT ON COLUMN schema_migrations.views_digest IS
    'The SHA-256 of the files of views and functions that were last applied while this migration was the newest.';
COMMENT ON COLUMN schema_migrations.views_release IS 'The version of the doqscan that applied them.';
COMMENT ON COLUMN schema_migrations.views IS 'What they defined. An upgrade replaces nothing else.';
