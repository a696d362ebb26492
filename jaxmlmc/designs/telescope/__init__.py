"""Sums of corrections over levels or multi-indices, for any statistic and any point set."""
