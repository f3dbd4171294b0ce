"""When to send, and over which link. Values in, a decision out: no clock, socket or disk.

Times are seconds on a clock that never jumps, rates are bytes a second, and a limit
that is not set is `math.inf`. A file's window is the time from being queued to its deadline, and
airtime is the time that sending takes. Start reading at `rule.py`, then `decide.py` and `opec.py`.
"""
