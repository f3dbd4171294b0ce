"""Which links there are, what each costs, and what each can reach."""
