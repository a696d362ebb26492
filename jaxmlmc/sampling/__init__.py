"""The one place that batches, compiles, distributes, checkpoints and shows progress.

``sampler.py`` is the entry for adaptive runs, and ``pure_sampler.py`` that for ``estimate``. Both draw the streams of
``streams.py``. A sample is ``k`` *variables* of ``m`` components each, so ``n`` samples have the shape ``(k, m, n)``.

An *engine* runs one stream on compiled kernels. A *staged* engine has a kernel for each call of the model, and does the
rest in NumPy. A *fused* engine has one kernel for the whole stream.
"""
