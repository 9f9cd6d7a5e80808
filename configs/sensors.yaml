equation: heat
noise: 0.05
steps: 40
adam_steps: 3000
