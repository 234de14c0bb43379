# MNIST: a 784-400-400-10 MLP, by cyclical SGHMC below temperature 1.
name: mnist_sghmc_cold
seed_everything: 0
data:
  dataset: mnist
  batch_size: 200
  val_size: 2000
model:
  network: mlp
  input_mean: 0.131
optimizer:
  class_path: bdl.optim.SGHMC
  init_args:  # num_data is taken from the data
    lr: 0.4
    momentum: 0.9
    prior_std: 0.36
    temperature: 0.1
lr_scheduler:
  class_path: bdl.optim.CyclicalLR
  init_args:
    cycle_steps: &cycle 870  # an epoch is 290 steps
    explore: 0.0
collect:
  burn_in: *cycle
  thin: *cycle
trainer:
  accelerator: auto
  max_epochs: 72
  check_val_every_n_epoch: 9
