"""Pure mathematics: moments, statistics, rates and allocation. Nothing here knows a model."""
