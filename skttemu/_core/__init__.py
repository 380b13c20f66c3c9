"""Table checks, formulas and designs, solvers and kernels. Private."""
