"""Option chains: their quotes, contracts, clocks and put-call parity."""
