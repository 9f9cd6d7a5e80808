epochs: 10
steps: 60
batch_size: 64
held_out: 2000
rate: 0.01
