from stackjax.cli import main

raise SystemExit(main())
