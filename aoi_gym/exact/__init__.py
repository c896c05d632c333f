"""Two users on a memoryless channel, solved exactly: the optimum, and a policy's Markov chain."""
