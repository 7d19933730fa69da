"""The ways to find ln P in each bin.

Each solver is a function of the ``SolverInputs`` and the sorted bins that returns a ``Solution``.
``choice.solve`` picks one, ``route`` plans from the counts alone which can be picked, and
``evaluation`` redoes by series whatever a solution's error bound does not vouch for.
"""
