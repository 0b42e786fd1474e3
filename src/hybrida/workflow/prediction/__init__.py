"""Using a model on a record: analyses, forecasts and hindcasts, written block by block."""
