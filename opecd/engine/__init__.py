"""The slot loop and its senders."""
