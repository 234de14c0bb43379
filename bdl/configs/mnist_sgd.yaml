# MNIST: a 784-400-400-10 MLP, trained by SGD with momentum and cosine decay.
name: mnist_sgd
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
  class_path: torch.optim.SGD
  init_args:
    lr: 0.4
    momentum: 0.9
    weight_decay: 2e-4
trainer:
  accelerator: auto
  max_epochs: &epochs 20
lr_scheduler:
  class_path: torch.optim.lr_scheduler.CosineAnnealingLR
  init_args:
    T_max: *epochs
