"""``python -m unsmear`` runs the command line."""

from unsmear.cli import main

raise SystemExit(main())
