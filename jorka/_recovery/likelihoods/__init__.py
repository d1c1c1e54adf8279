"""What the bits say about each measurement, under each kind of noise."""
