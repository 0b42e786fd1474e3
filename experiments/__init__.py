"""Studies that reproduce published results. Run one with `python -m experiments.NAME`."""
