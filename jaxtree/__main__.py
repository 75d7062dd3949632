"""`python -m jaxtree`."""

from jaxtree.cli.main import main

raise SystemExit(main())
