"""All that survives a kill: the queue, the spool, the ledger and the log.

The order of writes that keeps every file safe is in docs/internals/reliability.md.
"""
