"""What format 2 of the queue adds for local files."""

FORMAT_2: tuple[str, ...] = (
    "ALTER TABLE uploads ADD form TEXT NOT NULL DEFAULT 'file'",
    "ALTER TABLE uploads ADD modified_wall_s REAL",
    "ALTER TABLE uploads ADD extends INTEGER",
    "ALTER TABLE uploads ADD may_be_there INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE uploads ADD kept INTEGER NOT NULL DEFAULT 0",
    "DROP INDEX to_release",
    "CREATE INDEX to_release ON uploads (id) WHERE state = 'done' AND holds_source AND NOT kept",
    "CREATE INDEX being_kept ON uploads (folder, changed_s) WHERE kept AND holds_source",
    # The files inside bundles that have not been confirmed yet.
    """CREATE TABLE members (
        bundle TEXT NOT NULL,
        folder BLOB NOT NULL,
        path BLOB NOT NULL,
        fingerprint TEXT NOT NULL,
        surely_closed INTEGER NOT NULL)""",
    "CREATE INDEX by_bundle ON members (bundle)",
    "CREATE INDEX by_member ON members (folder, path)",
    # How far each generation of a log has been turned into parts.
    """CREATE TABLE cursors (
        folder BLOB, path BLOB, inode TEXT, parts INTEGER NOT NULL, cursor TEXT NOT NULL,
        PRIMARY KEY (folder, path, inode)) WITHOUT ROWID""",
    "CREATE INDEX by_inode ON cursors (folder, inode)",
    # Files that are still changing, so that a restart does not restart their deadlines.
    """CREATE TABLE changing (
        folder BLOB, path BLOB, since_s REAL NOT NULL, PRIMARY KEY (folder, path)) WITHOUT ROWID""",
)
