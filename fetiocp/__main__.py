"""`python -m fetiocp` is the command `fetiocp`."""

import sys

from fetiocp.cli import main

sys.exit(main())
