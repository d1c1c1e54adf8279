"""What the bits say about each measurement: one law of the noise in each file."""
