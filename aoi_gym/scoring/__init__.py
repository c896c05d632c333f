"""The score of any agent: exact where that is possible, and simulated where it is not."""
