"""``python -m dd_ocp`` is the ``dd-ocp`` command."""

import sys

from dd_ocp._app.cli import main

sys.exit(main())
