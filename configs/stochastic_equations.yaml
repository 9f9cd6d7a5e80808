datasets: [ijcnn1, covtype]
data: null
download: false
epochs: 18
batch_size: 1024
sarah_batch_size: 256
grids:  # step sizes, and the proximal weight M
  GD: [1, 3, 10, 30]
  prox-linear: [0.01, 0.03, 0.1, 0.3]
  SGD: [0.3, 1, 3, 10]
  incremental prox-linear: [0.1, 0.4, 1.5]
  prox-linear with SARAH: [0.025, 0.1, 0.4, 1.5]
tuned:
  GD / covtype: 10
  GD / ijcnn1: 10
  SGD / covtype: 3
  SGD / ijcnn1: 3
  incremental prox-linear / covtype: 0.4
  incremental prox-linear / ijcnn1: 0.4
  prox-linear / covtype: 0.1
  prox-linear / ijcnn1: 0.03
  prox-linear with SARAH / covtype: 0.4
  prox-linear with SARAH / ijcnn1: 0.1
