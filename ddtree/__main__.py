import sys

from ddtree.cli._main import command

sys.exit(command())
