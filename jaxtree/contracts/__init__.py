"""Contracts say what is paid and when."""
