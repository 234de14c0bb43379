from bdl.cli import main

raise SystemExit(main())
