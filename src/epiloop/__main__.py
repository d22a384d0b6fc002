"""`python -m epiloop`."""

from epiloop.cli import main

if __name__ == "__main__":
    main()
