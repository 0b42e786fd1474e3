"""The command line: Hydra verbs, the run folder, tracking, figures and the report."""
