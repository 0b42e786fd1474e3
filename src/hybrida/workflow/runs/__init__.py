"""What a running job holds: its folder, its processes and its terminal."""
