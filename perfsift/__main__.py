"""Lets `python -m perfsift` stand for the `perfsift` command."""

import sys

from perfsift.cli import main

sys.exit(main())
