inputs: [5, 10, 15]
noises: [0.1, 0.2]
seeds: 15
samples: 250
weight_decay: 0.1
epochs: 1000
batch_size: 10
figure_tolerance: 1.0e-7
grids:  # learning rates
  Adam: [0.0003, 0.001, 0.003, 0.009]
  SGD: [0.001, 0.003, 0.01, 0.033, 0.11]
tuned:
  Adam / all rows: 0.003
  SGD / all rows: 0.033
