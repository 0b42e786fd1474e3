"""`hybrida update`: one local analysis of members in files, for a model that runs elsewhere."""
