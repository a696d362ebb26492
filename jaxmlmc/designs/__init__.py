"""What each family of methods tells the loop: its samples, how they combine, and what can be refined."""
