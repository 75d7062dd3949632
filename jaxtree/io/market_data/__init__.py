"""Market data: option chains, price histories, dividends, and saved fits."""
