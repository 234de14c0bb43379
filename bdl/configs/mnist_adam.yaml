# MNIST: a 784-400-400-10 MLP, trained by Adam with cosine decay.
name: mnist_adam
seed_everything: 0
data:
  dataset: mnist
  batch_size: 200
  val_size: 2000
model:
  network: mlp
  input_mean: 0.131
  scheduler_interval: epoch
optimizer:
  class_path: torch.optim.Adam
  init_args:
    lr: 4e-3
    weight_decay: 1e-4
trainer:
  accelerator: auto
  max_epochs: &epochs 20
lr_scheduler:
  class_path: torch.optim.lr_scheduler.CosineAnnealingLR
  init_args:
    T_max: *epochs
