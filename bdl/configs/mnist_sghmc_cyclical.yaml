# MNIST: a 784-400-400-10 MLP, sampled by cyclical SGHMC.
name: mnist_sghmc_cyclical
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
    lr: 0.25
    momentum: 0.9
    prior_std: 0.3
    temperature: 1.0
lr_scheduler:
  class_path: bdl.optim.CyclicalLR
  init_args:
    cycle_steps: &cycle 1450  # an epoch is 290 steps
    explore: 0.8
collect:
  burn_in: *cycle
  thin: 90
trainer:
  accelerator: auto
  max_epochs: 20
  check_val_every_n_epoch: 5
