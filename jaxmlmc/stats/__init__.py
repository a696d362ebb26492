"""Pure mathematics: moments, statistics, rates and allocation. Nothing here knows a model.

These modules choose the next sample counts of a multilevel run, in this order:

1. ``cautious_variances`` turns each level's sample variance into the variance ``V_l`` that the run plans with.
2. ``convergence_rates`` estimates the bias ``b`` that the levels beyond the finest leave.
3. ``level_choices`` picks the levels that reach the tolerance ``eps`` at the least cost, and the standard error that
   the next round aims at. In the last round that is ``sqrt(eps**2 - b**2)``.
4. ``allocation`` gives the cheapest counts that reach that standard error, which are in proportion to
   ``sqrt(V_l / C_l)`` if one sample costs ``C_l``.
"""
