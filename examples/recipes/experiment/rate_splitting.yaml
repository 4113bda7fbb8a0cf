# The common stream takes a fifth antenna. joint leaves that silent, and warns of it.
# hybrid has a digital precoder on all five. The upper bounds do not hold with a common stream.
K: 4
N: 5
realizations: 40
effort: 4
schemes: [splitting, joint, hybrid]
solvers.splitting: { _target_: rate_splitting.splitting, effort: "${effort}" }
figure: { x: L, references: false, labels: { splitting: Rate splitting } }
hydra: { mode: MULTIRUN, sweeper.params: { L: "1,2,3,4,6" } }
