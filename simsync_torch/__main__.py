"""`python -m simsync_torch` is the `simsync` command."""

from simsync_torch.cli.main import main

raise SystemExit(main())
