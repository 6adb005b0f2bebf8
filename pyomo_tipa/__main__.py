"""`python -m pyomo_tipa` is the `tipa` command."""

from pyomo_tipa.cli import main

if __name__ == "__main__":
    main()
