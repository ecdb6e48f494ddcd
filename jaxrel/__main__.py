import sys

from jaxrel.cli import main

sys.exit(main())
