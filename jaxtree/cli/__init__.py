"""The command line: commands, flags, tables and progress."""
