"""The part of a statistic that says whether its estimate can be trusted, and what else a result should report."""

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.stats.moments import Moments


class Checks:
    """The checks of a statistic, which by default find nothing. They run on the host.

    An argument ``coarsest`` holds the moments of the first term, ``value`` is the flat estimate, and ``layout`` is the
    layout of the model's output.

    Args:
        fewest_samples: The samples of the first term that an adaptive run needs to read the statistic, as far as that
            is known before any is drawn. :meth:`needed_samples` is what the samples themselves then call for.
    """

    def __init__(self, fewest_samples: int = 0) -> None:
        self.fewest_samples = fewest_samples

    def needed_samples(self, coarsest: Moments) -> float:
        """Return the samples that the first term needs before its error bar can be trusted, or 0 if it has them."""
        return 0.0

    def too_few_samples(self, coarsest: Moments) -> list[str]:
        """Say why the error bar cannot be trusted, if the first term has fewer samples than it needs."""
        return []

    def obstacle(self, coarsest: Moments) -> str | None:
        """Say why the variance cannot be trusted to size a run however many samples there are, or return ``None``."""
        return None

    def failed_checks(self, value: Array, layout: Layout) -> list[str]:
        """Say why the statistic does not exist, if it does not."""
        return []

    def warnings(self, value: Array, layout: Layout) -> list[str]:
        """Return the warnings about the value."""
        return []

    def description(self) -> dict[str, PyTree]:
        """Return the details of the result that do not depend on the samples. ``estimate`` reports only these."""
        return {}

    def details(self, coarsest: Moments) -> dict[str, PyTree]:
        """Return all that the statistic adds to the details of the result."""
        return self.description()
