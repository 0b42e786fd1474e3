"""What a job is asked to do: typed specs, the shipped presets, and objects made from them."""
