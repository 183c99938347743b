import sys

from pyomo_wdn.cli import main

sys.exit(main())
