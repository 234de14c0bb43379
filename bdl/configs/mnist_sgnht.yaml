# MNIST: a 784-400-400-10 MLP, sampled by SGNHT.
name: mnist_sgnht
seed_everything: 0
data:
  dataset: mnist
  batch_size: 200
  val_size: 2000
model:
  network: mlp
  input_mean: 0.131
optimizer:
  class_path: bdl.optim.SGNHT
  init_args:  # num_data is taken from the data
    lr: 0.12
    momentum: 0.9
    prior_std: 0.3
    temperature: 1.0
collect:  # an epoch is 290 steps
  burn_in: 2320
  thin: 145
trainer:
  accelerator: auto
  max_epochs: 20
