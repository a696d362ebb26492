"""Sums of corrections over levels or multi-indices, for any statistic and any point set.

Start at ``telescoping_sum.py``, which puts the parts together. Three classes say which terms a sum has:

- An ``IndexGrid`` turns an index into a level, the calls of the model, and the name of a stream.
- An ``IndexSet`` holds the indices that are summed at present.
- An ``IndexFamily``, such as ``Chain`` or ``MultiIndices``, says how a set may grow and what bias it leaves.
"""
