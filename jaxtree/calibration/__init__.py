"""From quotes, histories and moments to markets."""
