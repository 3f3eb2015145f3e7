"""Time integration: schemes as coefficient tables, and the one time loop."""
