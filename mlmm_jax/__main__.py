from mlmm_jax.command.run import main

raise SystemExit(main())
