import sys

from oed.cli import main

sys.exit(main())
