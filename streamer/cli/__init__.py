"""The soc-stream command: one thin module per subcommand."""
