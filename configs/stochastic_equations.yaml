datasets: [ijcnn1, covtype]
data: null
download: false
epochs: 18
batch_size: 1024
sarah_batch_size: 256
grids:  # step sizes, and the proximal weight M
  GD: [3, 10, 30, 100, 300]
  prox-linear: [0.001, 0.003, 0.01, 0.03, 0.1]
  SGD: [3, 10, 30, 100]
  incremental prox-linear: [0.003, 0.01, 0.03, 0.1]
  prox-linear with SARAH: [0.01, 0.03, 0.1, 0.4]
