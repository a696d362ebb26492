"""The record of a simulator's calls: the file, the store that runs use, and the tables that users ask for and tell."""
