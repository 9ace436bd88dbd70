"""`python -m hedonic_cli` is the `hedonic` command."""

from hedonic_cli.cli.app import main

if __name__ == "__main__":
    main()
