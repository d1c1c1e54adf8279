"""Ways to carry beliefs through ``A``, from exact and cubic to approximate and linear."""
