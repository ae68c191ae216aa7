"""Run the command line as ``python -m qdm_ext``."""

from qdm_ext.cli.app import main

if __name__ == "__main__":
    main()
