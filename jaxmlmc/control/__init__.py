"""The one loop: targets, allocation, refining, stopping, messages, and building the result."""
