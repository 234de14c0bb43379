# MNIST: a 784-400-400-10 MLP, sampled by SGHMC with steps that leave no tensor hot.
name: mnist_sghmc_auto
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
    lr: auto
    momentum: 0.9
    prior_std: 0.3
    temperature: 1.0
collect:  # an epoch is 290 steps
  burn_in: 3480  # in which the steps are set
  thin: 58
trainer:
  accelerator: auto
  max_epochs: 20
  check_val_every_n_epoch: 5
