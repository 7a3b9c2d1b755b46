"""Where a user's traced functions jump, and how those places move with the parameters.

A switch is a function `g(x, params)` whose zeros may be a jump, such as `x - a` for `x < a`.

`graph.py` writes a traced program out, and `finder.py` reads the switches from it, with the help of
what `proofs.py` can show of its values. `survey.py` leads the points of `probes.py` onto each
switch and evaluates the functions on both sides, to tell the jumps from the rest. `ramps.py`
measures how steep a sigmoid is, and `crossings.py` finds the switches along a line. `frame.py` is
the velocity field that moves with all of them.
"""
