"""The likelihood of a log, and its derivatives."""
