seed_everything: 0
model:
  state_space:
    class_path: torch_hsmc.models.StochasticVolatility
    init_args: {phi: 0.8, sigma: 0.3}
  num_particles: 16
  gradient: stop-gradient
  lr: 0.01
data:
  path: null
  batch_size: 32
trainer:
  max_epochs: 5
  gradient_clip_val: 1.0
  log_every_n_steps: 5
