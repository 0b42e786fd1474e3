"""From a file to a trained model and its forecasts. The command and `hd.train` both call it."""
