"""Number types, and the compiler that turns a pointwise function into vectorised mesh loops."""
