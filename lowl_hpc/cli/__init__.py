"""The `lowl` command: one thin module per subcommand."""
