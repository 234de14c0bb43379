# MNIST: a 784-400-400-10 MLP, by mean-field variational inference with the full KL.
name: mnist_vi
seed_everything: 0
data:
  dataset: mnist
  batch_size: 200
  val_size: 2000
model:
  network: mlp
  input_mean: 0.131
  scheduler_interval: epoch
variational:
  prior_std: 1.0
  init_std: 0.01
  num_samples: 30
optimizer:
  class_path: torch.optim.Adam
  init_args:
    lr: 1e-3
    fused: true
trainer:
  accelerator: auto
  max_epochs: &epochs 14
  check_val_every_n_epoch: 2
lr_scheduler:
  class_path: torch.optim.lr_scheduler.CosineAnnealingLR
  init_args:
    T_max: *epochs
