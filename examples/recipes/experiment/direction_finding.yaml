# One source in the line of sight. The 16 antennas face the 4 x 4 atoms of the last layer.
L: 8
M: 16
K: 1
hardware:
  shape: [[10, 10], [10, 10], [10, 10], [10, 10], [10, 10], [10, 10], [10, 10], [4, 4]]
  gaps_wl: 1
  antenna_positions_wl: [
    [-0.75, -0.75], [-0.25, -0.75], [0.25, -0.75], [0.75, -0.75],
    [-0.75, -0.25], [-0.25, -0.25], [0.25, -0.25], [0.75, -0.25],
    [-0.75, 0.25], [-0.25, 0.25], [0.25, 0.25], [0.75, 0.25],
    [-0.75, 0.75], [-0.25, 0.75], [0.25, 0.75], [0.75, 0.75],
  ]
channel: line_of_sight
channel.region_m: [[-20, 20], [-20, 20], [20, 21]]
schemes: [fitted, ideal]
solvers:
  fitted: { _target_: direction_finding.fitted, effort: "${effort}" }
  ideal: { _target_: direction_finding.ideal }
figure:
  x: power_dbm
  y: error
  log_y: true
  labels: { error: Mean error in direction cosines, fitted: Fitted stack, ideal: Lossless DFT }
hydra: { mode: MULTIRUN, sweeper.params: { power_dbm: "-10,0,10,20,30,40" } }
