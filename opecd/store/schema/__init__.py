"""The stored formats. To change one, append a migration and keep a fixture of the old one."""

from opecd.store.database import Migrations
from opecd.store.schema import format_1, format_2, format_3, format_4, format_5

QUEUE: Migrations = (format_1.QUEUE, format_2.QUEUE, format_3.QUEUE, format_4.QUEUE, format_5.QUEUE)
LEDGER: Migrations = (format_1.LEDGER, format_2.LEDGER, format_5.LEDGER)
