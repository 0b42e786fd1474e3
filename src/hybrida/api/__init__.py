"""The calls that users make from Python, and that the command makes for them."""
