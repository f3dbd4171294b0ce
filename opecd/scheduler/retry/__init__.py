"""What a failure means: who is to blame, and when to try again."""
