"""Questions about models: the choice of engine, sensitivity, importance, sweeps, optimisation, fitting."""
