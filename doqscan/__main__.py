"""Runs the command line as `python -m doqscan`."""

from doqscan.cli.main import main

if __name__ == "__main__":
    main()
