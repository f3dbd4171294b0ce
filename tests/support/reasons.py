"""What the log says of an upload, to compare with what the daemon says."""

from opecd.history.story import story


def logged_reason(store, upload_id):
    """The code and the sentence of the wait that its story ends with, if it ends with one."""
    waits = (entry.event.details for entry in reversed(story(store, upload_id, running=True)))
    last = next((details for details in waits if details.get("until", 0) is None), None)
    return last and (last["reason_code"], last["reason"])
