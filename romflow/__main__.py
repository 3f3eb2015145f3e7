"""`python -m romflow` is the `romflow` command."""

from romflow.cli.main import main

main()
