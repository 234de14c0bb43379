# Fashion-MNIST: LeNet-5 with wider convolutions, by cyclical SGHMC below temperature 1.
name: fashion_lenet_sghmc_cold
seed_everything: 0
data:
  dataset: fashion
  batch_size: 200
  val_size: 2000
model:
  network: lenet
  channels: [32, 64]
  input_mean: 0.286
optimizer:
  class_path: bdl.optim.SGHMC
  init_args:  # num_data is taken from the data
    lr: 0.08
    momentum: 0.9
    prior_std: 0.23
    temperature: 0.1
lr_scheduler:
  class_path: bdl.optim.CyclicalLR
  init_args:
    cycle_steps: &cycle 1160  # an epoch is 290 steps
    explore: 0.0
collect:
  burn_in: *cycle
  thin: 290  # four a cycle: the ends alone are overconfident
trainer:
  accelerator: auto
  max_epochs: 68
  check_val_every_n_epoch: 4
