from mlmm_jax._command import main

raise SystemExit(main())
