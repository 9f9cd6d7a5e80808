steps: 400
noise: 0.05
starts: 10
seconds: 4
weight_decay: 1.0e-5
solved: 0.1
grids:  # Adam's rate
  Adam: [0.01, 0.1, 1.0]
