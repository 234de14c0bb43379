# MNIST: a plain VAE, trained like mnist_vis.yaml.
name: mnist_vae
seed_everything: 0
data:
  dataset: mnist
  binarize: sample
  batch_size: 200
  val_size: 2000
autoencoder:
  refine_steps: 0
  scheduler_interval: epoch
optimizer:
  class_path: torch.optim.AdamW
  init_args:
    lr: 3e-3
    betas: [0.9, 0.99]
    weight_decay: 0.03
    fused: true
trainer:
  accelerator: auto
  max_epochs: &epochs 60
  check_val_every_n_epoch: 5
lr_scheduler:
  class_path: torch.optim.lr_scheduler.OneCycleLR
  init_args:  # a short rise, then a straight fall
    max_lr: 3e-3
    total_steps: *epochs
    pct_start: 0.04
    anneal_strategy: linear
    cycle_momentum: false
    div_factor: 5
    final_div_factor: 20
