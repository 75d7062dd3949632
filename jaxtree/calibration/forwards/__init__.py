"""What all the expiries of a chain say of its forwards, its exercise and its stale quotes."""
