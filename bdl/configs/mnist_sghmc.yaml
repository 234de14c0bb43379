# MNIST: a 784-400-400-10 MLP, sampled by SGHMC.
name: mnist_sghmc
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
    lr: 0.05
    momentum: 0.9
    prior_std: 0.3
    temperature: 1.0
collect:  # an epoch is 290 steps
  burn_in: 3480
  thin: 100
trainer:
  accelerator: auto
  max_epochs: 56
