"""Newton-Krylov for the full model, and Newton and Gauss-Newton for the reduced ones."""
