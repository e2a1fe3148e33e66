"""The `sfgdpc` command: one subcommand to a file."""
