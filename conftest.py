import importlib.metadata
import os

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests spend most of their time compiling, so they ask XLA for its quicker code generator.
_OLDER = importlib.metadata.version("jaxlib").startswith("0.10.")
os.environ.setdefault(
    "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false" if _OLDER else "--xla_backend_optimization_level=1"
)
