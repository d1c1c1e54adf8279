"""The posterior mean by expectation propagation.

The posterior is a product of *factors*, each on the entries of some ``B x``: the *likelihood* on
``A x``, and the *prior* on ``x`` or on its differences. A factor judges a Gaussian belief called
its cavity. A *coupling* carries the verdicts through the operators to make the next cavities.

``model.py`` holds what the user states, ``graph.py`` turns that into factors, ``methods.py``
chooses the coupling, ``iteration.py`` alternates them, and ``estimate.py`` reads off the result.
"""
