"""`python -m zeroflow_jax` is the `zeroflow` command."""

from ._cli import main

raise SystemExit(main())
