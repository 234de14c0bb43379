# Fashion-MNIST: a 784-400-400-10 MLP, sampled by SGLD.
name: fashion_sgld
seed_everything: 0
data:
  dataset: fashion
  batch_size: 200
  val_size: 2000
model:
  network: mlp
  input_mean: 0.286
optimizer:
  class_path: bdl.optim.SGLD
  init_args:  # num_data is taken from the data
    lr: 0.5
    prior_std: 0.2
    temperature: 1.0
collect:  # an epoch is 290 steps
  burn_in: 2320
  thin: 145
trainer:
  accelerator: auto
  max_epochs: 20
