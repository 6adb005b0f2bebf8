"""The baseline: textbook branch and bound on HiGHS."""
