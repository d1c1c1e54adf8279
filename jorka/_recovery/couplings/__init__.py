"""Ways to carry beliefs through the operators, from exact and cubic to approximate and linear."""
