"""What may go, on which link, and why not. A snapshot in, a slot out: no clock, socket or disk.

A lane is the uploads that share a destination, a priority and other terms. A flight is a transfer
under way. A chunk is a part of a file that must be sent again if it is interrupted. Start reading
at `schedule.py`.
"""
