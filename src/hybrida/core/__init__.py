"""The state-space model, what it is made of, and what a method returns."""
