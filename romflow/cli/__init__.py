"""The `romflow` command. Heavy libraries are imported by the command that needs them, so that --help is quick."""
