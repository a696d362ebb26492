"""What ``mimc`` and ``unbiased`` are made of."""
