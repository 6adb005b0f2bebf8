"""The five experiments of the paper, one command each."""
