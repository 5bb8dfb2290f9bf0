"""``python -m unsmear``."""

from unsmear.cli import main

raise SystemExit(main())
