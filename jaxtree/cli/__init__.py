"""The command line: commands, tables, progress and plots."""
