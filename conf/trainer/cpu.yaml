# One process, on the run's device
strategy: auto
