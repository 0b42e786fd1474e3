"""The default for a table: a ladder of state-space models, judged on held-out forecasts."""
