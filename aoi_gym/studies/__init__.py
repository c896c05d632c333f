"""What the commands compute: comparisons, sweeps and the paper's figures."""
