"""Questions about models: checks, comparisons, sensitivity, importance, sweeps, optimisation, stories and fits."""
