"""The `mcsim` command: its arguments, its subcommands and its exit status."""
