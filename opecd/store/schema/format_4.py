"""Sources get a table and a state of their own, and may have several uploads."""

_INSERT = """INSERT INTO sources (
    id, source_token, kind, folder, path, source_bytes, modified_wall_s, fingerprint, was_open,
    is_old, may_be_there, bundle, destinations, since_s, sent_s, moved_s, source_state)"""
_TOKEN = "lower(hex(randomblob(10)))"
# A fingerprint begins with the size, and goes on with the modification time in nanoseconds.
_SIZE = "CAST(fingerprint AS INTEGER)"
_MODIFIED = "CAST(substr(fingerprint, instr(fingerprint, ' ')) AS INTEGER) / 1e9"
_NOW = "(SELECT json_extract(value, '$.time_s') FROM settings WHERE key = 'timeline')"
_SAME_PLACE = "(folder, path) = (uploads.folder, uploads.path)"
_OUTLASTS = """iif(state = 'deferred' AND note LIKE 'the link keeps dropping before it is through%',
    'OUTLASTS_LINK', NULL)"""

_SOURCES = (
    """CREATE TABLE sources (
        id INTEGER PRIMARY KEY,
        source_token TEXT NOT NULL,
        source_state TEXT NOT NULL,
        kind TEXT NOT NULL,
        folder BLOB NOT NULL,
        path BLOB NOT NULL,
        source_bytes INTEGER NOT NULL,
        modified_wall_s REAL,
        fingerprint TEXT,
        volume TEXT,
        was_open INTEGER NOT NULL,
        is_old INTEGER NOT NULL,
        may_be_there INTEGER NOT NULL,
        bundle TEXT,
        destinations TEXT NOT NULL,
        since_s REAL,
        sent_s REAL,
        moved_s REAL NOT NULL)""",
    f"""{_INSERT} SELECT uploads.id, token,
        CASE WHEN spooled THEN iif(only_copy, 'moved', 'added')
            WHEN form IN ('part', 'bundle') THEN form ELSE 'file' END,
        folder, path, size_bytes, coalesce({_MODIFIED}, modified_wall_s), fingerprint,
        form = 'interim', backfill, may_be_there, iif(form = 'member', '', NULL),
        json_array(destination), coalesce(due_s - window_s, changed_s), changed_s, changed_s,
        CASE WHEN state = 'missing' THEN 'away'
            WHEN state NOT IN ('done', 'cancelled') THEN 'queued'
            WHEN holds_source THEN iif(state = 'done', 'sent', 'cancelled')
            WHEN fingerprint IS NULL THEN iif(spooled OR state = 'done', 'deleted', 'dropped')
            WHEN state = 'cancelled' OR EXISTS (SELECT * FROM uploads AS later
                WHERE {_SAME_PLACE} AND later.id > uploads.id AND state = 'done') THEN 'dropped'
            WHEN EXISTS (SELECT * FROM sent WHERE {_SAME_PLACE}) THEN 'kept'
            WHEN form = 'interim' THEN 'sent'
            ELSE 'deleted' END
        FROM uploads JOIN lanes ON lane = lanes.id""",
    f"""{_INSERT} SELECT NULL, {_TOKEN}, 'file', folder, path, {_SIZE}, {_MODIFIED}, fingerprint,
        0, 0, 0, bundle, '[]', {_NOW}, NULL, coalesce({_NOW}, 0), 'packed'
        FROM members ORDER BY rowid""",
    "CREATE INDEX by_place ON sources (folder, path) "
    "WHERE source_state != 'deleted' AND source_state != 'dropped' AND source_state != 'lost'",
    # Ids below zero keep these records older than all the others.
    f"""{_INSERT} SELECT -row_number() OVER (ORDER BY sent_s DESC), {_TOKEN}, 'file', folder, path,
        {_SIZE}, {_MODIFIED}, fingerprint, 0, sent_s = -9e999, 0, NULL, '[]', NULL, NULL,
        max(sent_s, 0), iif(sent_s = -9e999, 'skipped', 'kept')
        FROM sent WHERE NOT EXISTS (SELECT * FROM sources
            WHERE (folder, path, fingerprint) = (sent.folder, sent.path, sent.fingerprint)
            AND source_state != 'deleted' AND source_state != 'dropped' AND source_state != 'lost')""",
    "CREATE INDEX in_state ON sources (source_state, folder)",
    "CREATE INDEX retained ON sources (folder, modified_wall_s) WHERE source_state = 'retained'",
    "CREATE INDEX retained_since ON sources (folder, sent_s) WHERE source_state = 'retained'",
    "CREATE INDEX in_bundle ON sources (bundle) WHERE source_state = 'packed'",
    "DELETE FROM changing WHERE length(path) = 0",  # an open bundle's wait is now its members'
    "DROP TABLE sent",
    "DROP TABLE members",
)

_SPOOLED = "kind IN ('added', 'moved') AND source_state != 'deleted'"

# A running total, since every decision asks whether the spool is filling.
_SPOOL = (
    "DROP INDEX in_spool",
    f"CREATE INDEX in_spool ON sources (id) WHERE {_SPOOLED}",
    f"CREATE TABLE spool AS SELECT total(source_bytes) AS bytes FROM sources WHERE {_SPOOLED}",
    """CREATE TRIGGER spooled AFTER INSERT ON sources WHEN new.kind IN ('added', 'moved')
        BEGIN UPDATE spool SET bytes = bytes + new.source_bytes; END""",
    """CREATE TRIGGER unspooled AFTER UPDATE OF source_state ON sources
        WHEN new.kind IN ('added', 'moved') AND new.source_state = 'deleted'
        BEGIN UPDATE spool SET bytes = bytes - new.source_bytes; END""",
)

_MOVED_COLUMNS = """spooled folder path fingerprint only_copy surely_closed holds_source form
    modified_wall_s may_be_there kept"""

_UPLOADS = (
    *(f"DROP INDEX {index}" for index in ("by_source", "to_release", "being_kept")),
    *(f"ALTER TABLE uploads DROP COLUMN {column}" for column in _MOVED_COLUMNS.split()),
    "ALTER TABLE uploads ADD source INTEGER REFERENCES sources",
    "ALTER TABLE uploads ADD reason TEXT",
    f"UPDATE uploads SET source = id, reason = {_OUTLASTS}",
    "CREATE INDEX by_source ON uploads (source)",
    "CREATE INDEX unreadable ON uploads (reason) WHERE reason = 'FILE_UNREADABLE'",
    "ALTER TABLE revisions ADD reason TEXT",
    f"UPDATE revisions SET reason = {_OUTLASTS}",
    "DROP TRIGGER revised",
    f"""CREATE TRIGGER revised AFTER UPDATE OF state, lane, size_bytes, sent_bytes, due_s ON uploads
        WHEN new.state != 'sending' AND new.state NOT IN ('done', 'cancelled')
            AND (new.state, new.lane, new.size_bytes, new.sent_bytes, new.due_s)
             != (old.state, old.lane, old.size_bytes, old.sent_bytes, old.due_s)
        BEGIN INSERT INTO revisions VALUES (
            NULL, max(new.changed_s, coalesce({_NOW}, 0)), new.id,
            coalesce((SELECT max(id) FROM events), 0),
            new.state, new.note, new.sent_bytes,
            old.lane, old.size_bytes, old.due_s, old.bucket_s, old.bucket_window_s, new.reason);
        END""",
)

_WAITS = ("ALTER TABLE waits ADD section TEXT NOT NULL DEFAULT 'cellular'",)

QUEUE = (*_SOURCES, *_SPOOL, *_UPLOADS, *_WAITS)
