"""A logger that keeps a SQLite database open in WAL mode, until the run has been judged."""

import sqlite3

DATABASE = "database/readings.db"


def open_database(rig):
    database = sqlite3.connect(rig.card / DATABASE, isolation_level=None)
    database.execute("PRAGMA journal_mode = WAL")
    database.execute("PRAGMA wal_autocheckpoint = 20")  # so that the main file changes too
    database.execute("CREATE TABLE readings (value TEXT)")
    return database


def log_readings(rig, luck, database):
    while True:
        value = luck.randbytes(200).hex()
        try:
            database.execute("INSERT INTO readings VALUES (?)", [value])
        except sqlite3.OperationalError as error:
            rig.journal.note("refused", f"{DATABASE}: {error}")
        else:
            rig.journal.readings.append(value)
        yield luck.uniform(0.3, 1.5)
