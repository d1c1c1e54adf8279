"""What users call: ``recover``, ``posterior`` and ``phase_retrieval``.

``model.py`` reads the options, and ``frame.py`` puts the problem in units of order 1.
``methods.py`` chooses a linear step, ``fit.py`` runs the inference, and ``estimate.py`` reads off
the result. Outside ``jit`` only ``fit.py`` is compiled; the rest runs in NumPy.
"""
