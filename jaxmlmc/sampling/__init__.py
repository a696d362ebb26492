"""The one place that batches, compiles, distributes, checkpoints and shows progress."""
