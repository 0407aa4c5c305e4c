import sys

from ddtree.cli._main import main

sys.exit(main())
