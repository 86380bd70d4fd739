"""The subcommands of `fetiocp`. Each adds a parser whose default `run` does the work."""
