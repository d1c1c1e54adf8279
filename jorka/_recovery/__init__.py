"""The posterior mean by expectation propagation.

A *likelihood* judges each measurement and a *prior* judges the signal, each given a Gaussian
belief called its cavity. A *coupling* carries their verdicts through ``A`` to make the next
cavities. ``iteration.py`` alternates the three, and ``methods.py`` chooses them.
"""
