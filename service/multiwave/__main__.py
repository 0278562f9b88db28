"""`python -m multiwave` is the `multiwave` command."""

from multiwave.cli import main

if __name__ == "__main__":
    main()
