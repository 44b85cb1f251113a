"""`python -m fe_opt` is the `fe-opt` command."""

import sys

from fe_opt.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
