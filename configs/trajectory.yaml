steps: 400
noise: 0.05
starts: 10
seconds: 4
weight_decay: 1.0e-5
solved: 0.1
grids:  # Adam's rate
  Adam: [0.0001, 0.001, 0.01, 0.1, 1.0, 10.0]
tuned:
  Adam / parametric: 1.0
  Adam / neural: 0.001
