"""From findings to figures and one self-contained page."""
