"""`python -m fetiocp_launcher` is the command `fetiocp`."""

import sys

from fetiocp_launcher import main

sys.exit(main())
